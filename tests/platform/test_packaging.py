"""What is shipped: the wheel, the lock file, the job scripts and the image's steps."""

import ast
import os
import re
import shutil
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import mslib
from mslib._arguments import build_parser
from tests.platform import machine
from tests.platform.machine import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
COMMANDS = sorted(build_parser()._subparsers._group_actions[0].choices)


def names(requirements):
    return {canonicalize_name(Requirement(text).name) for text in requirements}


def test_the_wheel_holds_the_package_its_schemas_and_presets_and_nothing_else(wheel):
    def files(folder, prefix):
        found = (path for path in (ROOT / folder).rglob("*") if path.is_file() and "__pycache__" not in path.parts)
        return {prefix + path.relative_to(ROOT).as_posix() for path in found}

    shipped = {name for name in zipfile.ZipFile(wheel).namelist() if ".dist-info/" not in name}
    assert shipped == files("mslib", "") | files("schemas", "mslib/_data/") | files("conf", "mslib/_data/")


@pytest.mark.parametrize("file", ["jobs/databricks_notebook.py", "conf/databricks-job.json"])
def test_databricks_is_told_the_name_that_the_wheel_has(wheel, file):
    assert f"/{wheel.name}" in (ROOT / file).read_text()


def test_the_dependencies_are_what_is_imported():
    imported = set()
    for path in (ROOT / "mslib").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [node.module] if isinstance(node, ast.ImportFrom) else [it.name for it in node.names]
                imported |= {module.split(".")[0] for module in modules}
    distributions = packages_distributions()
    needed = names(distributions[module][0] for module in imported - sys.stdlib_module_names - {"mslib"})
    extras = PROJECT["optional-dependencies"]
    optional = names(extras["local"] + extras["anndata"] + extras["mzmlb"]) - names(PROJECT["dependencies"])
    assert needed - optional == names(PROJECT["dependencies"])


def test_the_lock_file_pins_every_dependency_by_name_alone():
    lines = [line for line in (ROOT / "requirements.lock").read_text().splitlines() if not line.startswith("#")]
    assert all(re.fullmatch(r"[\w.-]+==[\w.]+( ; .+)?", line) for line in lines)
    locked = {canonicalize_name(line.split("==")[0]): line.split("==")[1].split()[0] for line in lines}
    for group in (PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()):
        for requirement in map(Requirement, group):
            assert locked[canonicalize_name(requirement.name)] in requirement.specifier


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_its_script(command, tmp_path):
    output = machine.run(sys.executable, ROOT / f"jobs/{command}.py", "--help", cwd=tmp_path)
    assert output.startswith(f"usage: mslib {command} ")


def test_a_script_is_not_shadowed_by_its_neighbours(runs, tmp_path):
    output = machine.run(sys.executable, ROOT / "jobs/inspect.py", runs / "run01.mzML", "--json", cwd=tmp_path)
    assert '"ms1_spectra": 200' in output


def test_kernels_from_a_zip_are_compiled_once_wherever_spark_puts_it(wheel, tmp_path):
    python = machine.python_without_mslib(tmp_path / "env")
    script = """
import numpy as np
from mslib.spectrum import baseline
baseline.snip(np.ones(9), 2)
print("from the cache:", bool(baseline._snip.stats.cache_hits))
"""
    for job, is_cached in [("first", False), ("second", True)]:
        package = shutil.copy(wheel, tmp_path / f"{job}.zip")
        env = machine.environment(PYTHONPATH=package, XDG_CACHE_HOME=tmp_path / "cache", NUMBA_CACHE_DIR="")
        assert f"from the cache: {is_cached}" in machine.run(python, "-c", script, cwd=tmp_path, env=env)


@pytest.mark.deployment
def test_precompiling_reaches_every_job(tmp_path):
    output = machine.run(sys.executable, ROOT / "docker/precompile.py", cwd=tmp_path)
    assert re.findall(r"Compiled the kernels of (\w+)", output) == ["lcms", "fill", "screen", "pda", "maldi", "bayes"]


def path_without_java(folder):
    folder.mkdir()
    for name in ("bash", "sh", "env", "dirname", "mktemp", "rm", "ps", "grep", "uname", "readlink"):
        if program := shutil.which(name):
            (folder / name).symlink_to(program)
    return folder


@pytest.mark.spark
@pytest.mark.deployment
def test_after_the_images_steps_a_job_compiles_nothing_and_needs_no_java(runs, reference, tmp_path):
    installed = machine.python_without_mslib(tmp_path / "env").parent
    source = tmp_path / "source"
    source.mkdir()
    for name in re.findall(r"^!(.+)", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.M):
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    env = machine.environment(
        PATH=os.pathsep.join([str(installed), str(path_without_java(tmp_path / "tools"))]),
        JAVA_HOME=tmp_path / "no such folder",
        XDG_CACHE_HOME=tmp_path / "cache",
        NUMBA_CACHE_DIR="",
        # The libraries are there already, so pip installs mslib alone, from no index.
        PIP_NO_INDEX=1,
        PIP_NO_DEPS=1,
        PIP_NO_BUILD_ISOLATION=0,  # which pip reads as "no isolation"
    )
    assert "Traceback" not in machine.run("bash", source / "docker/install.sh", "lcms", cwd=tmp_path, env=env)
    shutil.rmtree(source)

    def kernels():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "env").rglob("*.nbc")}

    before = kernels()
    machine.run("mslib", "lcms", runs, "--out", "result", *machine.ON_EXECUTORS, cwd=tmp_path, env=env)
    assert before and kernels() == before
    assert list(tmp_path.glob("cache/mslib/java-*/bin/java")), "the bundled JDK was used"
    assert next(tmp_path.glob("cache/mslib/spark-*.jsa")).stat().st_size > 10e6
    machine.assert_same_tables(tmp_path / "result", reference)
    assert mslib.open_result(None, tmp_path / "result").manifest["spark_jobs"] > 1

    script, logged = "from mslib.spark.session import start_session; start_session()", "-Xlog:class+load:file=%p.log"
    machine.run(installed / "python", "-c", script, cwd=tmp_path, env=env | {"JDK_JAVA_OPTIONS": logged})
    assert any("spark.SparkContext source: shared objects" in log.read_text() for log in tmp_path.glob("*.log"))


def test_the_compose_file_points_its_workers_at_its_master():
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    master = services["master"]
    host, port = (master["command"][master["command"].index(option) + 1] for option in ("--host", "--port"))
    assert services["worker"]["command"][-1] == f"spark://{host}:{port}"
    assert (ROOT / "docker" / master["build"]["context"] / master["build"]["dockerfile"]).is_file()
    assert all(published.startswith("127.0.0.1:") for it in services.values() for published in it.get("ports", []))
