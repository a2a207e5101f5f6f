"""Spark Connect with ANSI mode, as on Databricks. Clients are processes, as one cannot hold both kinds of session."""

import json
import shutil
import sys

import pyspark
import pytest

import mslib
from tests.io.maldi.maldi_files import write_text
from tests.manual_inputs import linear_spectrum
from tests.platform import machine
from tests.platform.machine import LOOPBACK, ROOT, RUNS, SPARK_HOME

pytestmark = [
    pytest.mark.spark,
    pytest.mark.skipif(pyspark.__version__ < "4", reason="pyspark 3.5 comes without the Connect server"),
]

NOTEBOOK_HOST = """
import json, runpy, sys
from types import SimpleNamespace
from pyspark.sql import SparkSession

url, notebook, widgets, shown = sys.argv[1], sys.argv[2], json.loads(sys.argv[3]), []
spark = SparkSession.builder.remote(url).getOrCreate()
before = spark.conf.getAll
dbutils = SimpleNamespace(widgets=SimpleNamespace(text=lambda name, value, _: widgets.setdefault(name, value),
                                                  get=widgets.__getitem__),
                          library=SimpleNamespace(restartPython=lambda: None))
runpy.run_path(notebook, {"spark": spark, "dbutils": dbutils, "display": lambda it: shown.append(it.collect())})
assert spark.conf.get("spark.sql.ansi.enabled") == "true" and spark.conf.getAll == before
assert spark.range(3).count() == 3
json.dump([[row.asDict() for row in rows] for rows in shown], open("shown.json", "w"))
"""
ON_THE_EXECUTORS = """
import json, sys
import mslib
from mslib.pipelines.placement import DRIVER_LIMITS
from pyspark.sql import SparkSession

DRIVER_LIMITS.update(dict.fromkeys(DRIVER_LIMITS, 0))
spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
for job, inputs in json.loads(sys.argv[2]).items():
    assert getattr(mslib, job)(spark, inputs, job).manifest["spark_jobs"] >= 3
"""
COMPOSED = """
import sys
from pathlib import Path
import mslib, mslib.report.page
from pyspark.sql import SparkSession
from tests.frames import composed

mslib.report.page.render = lambda *_: ""
spark, runs = SparkSession.builder.remote(sys.argv[1]).getOrCreate(), sorted(Path(sys.argv[2]).glob("*.mzML.gz"))
composed.check_lcms(spark, runs, "lcms", mslib.frames.read_spectra, preset="small-molecule")
composed.check_pda(spark, runs, "pda")
composed.check_screen(spark, runs[0], "screen")
composed.check_maldi(spark, sys.argv[3], "maldi")
mslib.register(spark)
rows = spark.read.format("mslib").load(str(runs[0])).where("rt < 300")
assert rows.count() == mslib.frames.read_spectra(spark, runs[0]).where("rt < 300").count() > 0
"""


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    port = machine.free_port()
    settings = {
        "spark.connect.grpc.binding.address": LOOPBACK,
        "spark.connect.grpc.binding.port": port,
        "spark.driver.host": LOOPBACK,
        "spark.sql.ansi.enabled": "true",
        "spark.sql.shuffle.partitions": 4,
        "spark.sql.warehouse.dir": tmp_path_factory.mktemp("warehouse"),
        "spark.ui.enabled": "false",
    }
    command = [SPARK_HOME / "bin/spark-submit", "--master", "local[2]"]
    command += [word for key, value in settings.items() for word in ("--conf", f"{key}={value}")]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    log = tmp_path_factory.mktemp("connect") / "log"
    with machine.started(*command, log=log, env=machine.spark_environment(PYTHONPATH=ROOT)) as process:
        machine.wait_for(lambda: machine.listens(port), process)
        yield f"sc://{LOOPBACK}:{port}"


def test_the_command_gives_the_same_tables(server, runs, reference, tmp_path):
    command = [*machine.MSLIB, "lcms", runs, "--out", "result", "--master", server, *machine.ON_EXECUTORS]
    assert "Traceback" not in machine.run(*command, cwd=tmp_path)
    machine.assert_same_tables(tmp_path / "result", reference)


def test_pda_screen_and_maldi_give_the_same_tables(server, no_jvm, runs, tmp_path):
    for number in range(4):
        write_text(tmp_path / f"spectra/{number}.csv", *linear_spectrum(number))
    inputs = {"pda": f"{runs}/*", "screen": f"{runs}/run01.mzML", "maldi": f"{tmp_path}/spectra"}
    machine.run(sys.executable, "-c", ON_THE_EXECUTORS, server, json.dumps(inputs), cwd=tmp_path)
    for job, paths in inputs.items():
        machine.assert_same_tables(tmp_path / job, getattr(mslib, job)(no_jvm, paths, tmp_path / f"{job}-here").path)


def test_the_functions_give_the_tables_of_the_jobs_on_real_data(server, real_data, tmp_path):
    data = real_data("lcms/rams_qexactive"), real_data("maldi/amr_text")
    machine.run(sys.executable, "-c", COMPOSED, server, *data, cwd=tmp_path, env=machine.environment(PYTHONPATH=ROOT))


def test_the_notebook_runs_and_leaves_the_session_as_it_was(server, runs, reference, tmp_path):
    strongest = mslib.open_result(None, reference).to_pandas("consensus").nlargest(1, "intensity").iloc[0]
    widgets = {"runs": runs, "out": tmp_path / "result", "tables": "notebook", "mz": strongest["mz"]}
    widgets = json.dumps({name: str(value) for name, value in widgets.items()})
    machine.run(
        sys.executable, "-c", NOTEBOOK_HOST, server, ROOT / "jobs/databricks_notebook.py", widgets, cwd=tmp_path
    )
    doubtful, commonest, counts, xic, charges, means = json.loads((tmp_path / "shown.json").read_text())
    mastermap = mslib.open_result(None, tmp_path / "result").to_pandas("mastermap")
    assert doubtful == [] and [row["n_runs"] for row in commonest] == [RUNS] * 100
    assert {row["run"]: row["count"] for row in counts} == mastermap["run"].value_counts().to_dict()
    assert len({row["run"] for row in xic}) == RUNS
    assert max(xic, key=lambda row: row["intensity"])["rt"] == pytest.approx(strongest["rt"], abs=30)
    expected = mastermap["charge"][mastermap["charge"] >= 2].value_counts().to_dict()
    assert {row["charge"]: row["count"] for row in charges} == expected and len(means) == 100


def test_the_scheduled_job_starts_a_result_and_adds_the_new_runs(server, runs, tmp_path):
    """As Databricks calls a wheel's entry point: in the platform's session, and any SystemExit is a failure."""
    task = json.loads((ROOT / "conf/databricks-job.json").read_text())["tasks"][0]["python_wheel_task"]
    shutil.copytree(runs, tmp_path / "runs", ignore=lambda _, names: sorted(names)[-2:])
    call = f"""
from importlib.metadata import EntryPoint
import shutil, tomllib
scripts = tomllib.load(open({str(ROOT / "pyproject.toml")!r}, "rb"))["project"]["scripts"]
night = EntryPoint("", scripts[{task["entry_point"]!r}], "").load()
night()
shutil.copytree({str(runs)!r}, "runs", dirs_exist_ok=True)
night()
print("returned")
"""
    arguments = [word.replace("/Volumes/main/lab/study", str(tmp_path)) for word in task["parameters"]]
    output = machine.run(
        sys.executable, "-c", call, *arguments, cwd=tmp_path, env=machine.environment(SPARK_REMOTE=server)
    )
    assert "returned" in output
    assert mslib.open_result(None, tmp_path / "result").to_pandas("mastermap")["run"].nunique() == RUNS
