"""The ceilings of a large cohort: many small lists over Spark Connect, then `--add`; and one large Sage table."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pyspark
from measure import CHECKOUT, MSLIB, manifest, measure, print_costs
from studies import make_study, parser_for, run_mslib, some_runs

from mslib.mz import PROTON
from mslib.spark.embedded.java import choose_java

# The command line, which also prints the size of the largest message to or from the server.
METERED = """
import atexit, grpc._channel
from mslib.cli import run

sizes, unary_stream = [0], grpc._channel.Channel.unary_stream
def metered(channel, method, request_serializer, response_deserializer, **options):
    def send(message):
        sizes.append(len(content := request_serializer(message)))
        return content
    def receive(content):
        sizes.append(len(content))
        return response_deserializer(content)
    return unary_stream(channel, method, send, receive, **options)
grpc._channel.Channel.unary_stream = metered
atexit.register(lambda: print("largest message", max(sizes)))
run()
"""
OTHER_SAGE_COLUMNS = 28


@contextlib.contextmanager
def connect_server():
    """On loopback, with Spark's default heap of 1 GB."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    home = Path(pyspark.__file__).parent
    settings = ["spark.connect.grpc.binding.address=127.0.0.1", f"spark.connect.grpc.binding.port={port}"]
    settings += ["spark.driver.host=127.0.0.1", "spark.ui.enabled=false"]
    command = [home / "bin/spark-submit", "--master", "local[*]", *(it for one in settings for it in ("--conf", one))]
    command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer", "spark-internal"]
    variables = {"JAVA_HOME": choose_java(pyspark.__version__)[0], "SPARK_HOME": home, "SPARK_LOCAL_IP": "127.0.0.1"}
    variables |= {"PYSPARK_PYTHON": sys.executable, "PYTHONPATH": CHECKOUT}
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    server = psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        while server.poll() is None and not any(it.laddr.port == port for it in server.net_connections()):
            time.sleep(0.2)
        yield server, f"sc://127.0.0.1:{port}"
    finally:
        for process in [*server.children(recursive=True), server]:
            process.kill()


def over_connect(label, inputs, out, *options):
    with connect_server() as (server, url):
        usage = measure(
            sys.executable, "-c", METERED, "lcms", *inputs, "--out", out, "--master", url, *options, server=server
        )
    print_costs(label, usage, out)
    print(f"  largest message {int(re.search(r'largest message ([0-9]+)', usage.output)[1]) / 1e6:.2f} MB", flush=True)
    return usage.seconds


def cohorts(folder, runs, options):
    study = make_study(folder / f"small-lists-{runs}", f"--feature-lists --peptides 1400 --runs {runs + 6}")
    seconds, out = [], folder / "result"
    for count in (runs // 10, runs):
        shutil.rmtree(out, ignore_errors=True)
        seconds.append(over_connect(f"{count} lists", [some_runs(study, count)], out, *options))
    print(f"ten times the lists took {seconds[1] / seconds[0]:.1f} times as long")
    over_connect("adding six", sorted((study / "runs").iterdir())[-6:], out, "--add")
    print(" ", *manifest(out)["summary"], sep="\n  ", flush=True)


def sage_table(folder):
    """A match for every true ion in each of 100 runs."""
    study, out = make_study(folder / "lists-100", "--feature-lists --runs 100"), folder / "result"
    if not (path := study / "results.sage.tsv").exists():
        truth = pd.read_parquet(study / "truth.parquet").sample(frac=1, random_state=0)
        columns = {
            "peptide": truth["sequence"],
            "proteins": truth["protein"],
            "filename": truth["run"] + ".mzML",
            "scannr": "controllerType=0 controllerNumber=1 scan=" + truth["ion"].astype(str),
            "rank": 1,
            "label": 1,
            "calcmass": (truth["mz"] - PROTON) * truth["charge"],
            "charge": truth["charge"],
            "rt": truth["rt"] / 60,
            "spectrum_q": 0.001,
        }
        others = dict.fromkeys(map("score{}".format, range(OTHER_SAGE_COLUMNS)), np.float32(0.1234567))
        pd.DataFrame(columns | others).to_csv(path, sep="\t", index=False)
    print_costs(
        f"a Sage table of {path.stat().st_size / 1e6:.0f} MB", run_mslib(study / "runs", out, "--ids", path), out
    )
    print(" ", *manifest(out)["summary"], sep="\n  ")
    print_costs("adding it again", measure(*MSLIB, "lcms", study / "runs", "--out", out, "--add", "--ids", path), out)
    print(f"  {len(pd.read_parquet(out / 'identifications', columns=['mz'])):,} identifications")


if __name__ == "__main__":
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, default=10_000, help="0 skips the cohorts")
    parser.add_argument("--no-matrix", action="store_true")
    parser.add_argument("--no-sage", action="store_true")
    args = parser.parse_args()
    if not args.no_sage:
        sage_table(args.folder)
    if args.runs:
        cohorts(args.folder, args.runs, ["--set", "matrix.write=false"] * args.no_matrix)
