"""Results as released versions wrote them. These folders are never regenerated: a new format adds its own."""

import shutil
from pathlib import Path

import pytest

import mslib
from mslib.spark.store import FORMAT_VERSION

HERE = Path(__file__).parent


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def released(request, tmp_path):
    """From two lists of three features, the second 4 s later and twice as intense."""
    return shutil.copytree(HERE / f"format-{request.param}", tmp_path / "result")


def test_every_table_opens(released):
    result = mslib.open_result(None, released)
    rows = {table: len(result.to_pandas(table)) for table in result.tables}
    assert rows == {"consensus": 3, "mastermap": 6, "runs": 2, "samples": 2, "similarity": 1, "tree": 3, "warps": 192}
    assert result.to_pandas("mastermap")["intensity"].tolist() == [10, 20, 30, 60, 50, 100]


def test_a_run_can_be_added(no_jvm, released, tmp_path):
    (tmp_path / "c.csv").write_text("mz,rt,charge,intensity\n400,301,2,10\n500,601,2,30\n600,901,3,50\n")
    consensus = mslib.lcms(no_jvm, tmp_path / "c.csv", released, add=True).to_pandas("consensus")
    assert consensus[["feature_id", "n_runs"]].to_numpy().tolist() == [[0, 3], [1, 3], [2, 3]]
