"""What the benchmarks share: where the real data is, and measuring a whole process with all its children."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil

CHECKOUT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("MSLIB_DATA") or CHECKOUT / "../shared/data").resolve()  # see docs/data.md
YARDSTICK = CHECKOUT / "benchmarks/yardstick"
MSLIB = [sys.executable, "-m", "mslib"]
GB = 1e9


class Usage(NamedTuple):
    seconds: float
    total_gb: float  # the peak over all processes together; pages that they share count once
    driver_gb: float  # the peak of the process itself
    worker_gb: float  # the peak of its largest Python child
    jvm_gb: float
    cpu: dict  # seconds of the driver, the JVM and the workers
    output: str


def measure(*command, server=None):
    """Run a command to its end. A status other than 0 stops the benchmark. A `server`'s processes count too."""
    start = time.perf_counter()
    process = psutil.Popen([str(word) for word in command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    peaks = dict.fromkeys(["total", "driver", "worker", "jvm"], 0)
    cpu = {}
    while True:
        try:
            output, _ = process.communicate(timeout=0.5)
            break
        except subprocess.TimeoutExpired:
            _sample(process, peaks, cpu, server)
    seconds = time.perf_counter() - start
    if process.returncode:
        sys.exit(f"{' '.join(map(str, command))} ended with status {process.returncode}:\n{output}")
    by_kind = {kind: sum(it for (of, _), it in cpu.items() if of == kind) for kind in ("driver", "jvm", "worker")}
    return Usage(seconds, *(peak / GB for peak in peaks.values()), by_kind, output)


def median_of_three(*command, out):
    """The usage of the middle one in time, whose result is left in `out`. A short job feels every disturbance."""
    with tempfile.TemporaryDirectory(dir=out.parent) as folder:
        tries = {}
        for name in "abc":
            shutil.rmtree(out, ignore_errors=True)
            tries[name] = measure(*command, "--out", out)
            out.rename(Path(folder, name))
        middle = sorted(tries, key=lambda name: tries[name].seconds)[1]
        Path(folder, middle).rename(out)
    print("  of", ", ".join(f"{it.seconds:.1f}" for it in tries.values()), "s:")
    return tries[middle]


def manifest(result):
    return json.loads((Path(result) / "manifest.json").read_text())


def where_it_went(usage, result):
    """A job's stages, processes and traffic, as lines to print."""
    record, cpu = manifest(result), {kind: round(seconds, 1) for kind, seconds in usage.cpu.items()}
    traffic = f"{record['spark_jobs']} Spark jobs, {record['spark_bytes'] / 1e6:.2f} MB through the JVM"
    return f"  stages {record['stage_seconds']}\n  CPU {cpu}; {traffic}"


def print_costs(label, usage, result):
    """A job's time, memory and storage."""
    print(f"{label}: {usage.seconds:.1f} s", where_it_went(usage, result), sep="\n")
    print(f"  GB: driver {usage.driver_gb:.2f}, task {usage.worker_gb:.2f}, JVM {usage.jvm_gb:.2f}")
    sizes = {it.name: sum(file.stat().st_size for file in [it, *it.rglob("*")]) for it in result.iterdir()}
    print("  MB:", {name: round(size / 1e6) for name, size in sizes.items() if size > 1e6}, flush=True)


def _sample(process, peaks, cpu, server):
    total = 0
    with contextlib.suppress(psutil.Error):
        for member in (it for top in filter(None, [process, server]) for it in [top, *top.children(recursive=True)]):
            with contextlib.suppress(psutil.Error, OSError):
                kind = "driver" if member is process else "jvm" if member.name() == "java" else "worker"
                peaks[kind] = max(peaks[kind], _kilobytes(member, "status", "VmHWM:"))
                cpu[kind, member.pid] = sum(member.cpu_times()[:2])
                total += _kilobytes(member, "smaps_rollup", "Pss:")
    peaks["total"] = max(peaks["total"], total)


def _kilobytes(process, file, key):
    lines = Path(f"/proc/{process.pid}/{file}").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(key))
