import sys

import pytest

import mslib
from mslib.simulate.lcms import write_study
from tests.platform.machine import BLOCKS, ROOT, RUNS, run


@pytest.fixture(scope="session")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    write_study(str(folder), runs=RUNS, peptides=250, seconds=240)
    return folder / "runs"


@pytest.fixture(scope="session")
def reference(no_jvm, runs, tmp_path_factory):
    """The result that every platform must give, made without Spark."""
    result = mslib.lcms(no_jvm, runs, tmp_path_factory.mktemp("reference"), settings=BLOCKS)
    assert (result.to_pandas("consensus")["n_runs"] == RUNS).sum() > 100
    assert sum(name.startswith("mastermap/") for name in result.manifest["files"]) > 2
    return result.path


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))
