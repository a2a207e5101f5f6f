"""The CPU time and size of the reports of finished results: python benchmarks/report.py RESULT..."""

import argparse
import importlib
import os
import time
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does


def cpu(work):
    start = time.process_time()
    return work(), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+")
    parser.add_argument("--repeat", type=int, default=1, help="give the least time of so many, on a busy machine")
    options = parser.parse_args()
    importlib.import_module("pandas")  # every job has loaded it by then
    from mslib.results.result import as_stored

    _, loading = cpu(lambda: importlib.import_module("mslib.report.page").warm_up())
    print(f"imports and fonts, which a job loads while it waits for Spark: {loading:.2f} s")
    from mslib.report.page import render

    for path in options.results:
        # Each is opened afresh, as the report remembers what it has read of a result.
        tries = [cpu(partial(render, as_stored(path), [])) for _ in range(options.repeat)]
        result, (html, drawing) = as_stored(path), min(tries, key=lambda it: it[1])
        runs, size = len(result.read("runs")), len(html.encode()) / 1e6
        print(f"{result.root} ({result.manifest['job']}, {runs} runs): {drawing:.2f} s, {size:.2f} MB")


if __name__ == "__main__":
    main()
