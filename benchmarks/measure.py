"""What the benchmarks share: running a whole process and measuring it with all its children."""

import contextlib
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import psutil

SHARED = Path(__file__).resolve().parents[2] / "shared"
YARDSTICK = SHARED / "yardstick"
MSLIB = [sys.executable, "-m", "mslib"]
GB = 1e9


class Usage(NamedTuple):
    seconds: float
    total_gb: float  # the peak over all processes together; pages that they share count once
    driver_gb: float  # the peak of the process itself
    worker_gb: float  # the peak of its largest Python child
    jvm_gb: float
    output: str


def measure(*command):
    """Run a command to its end. A status other than 0 stops the benchmark."""
    start = time.perf_counter()
    process = psutil.Popen([str(word) for word in command], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    peaks = dict.fromkeys(["total", "driver", "worker", "jvm"], 0)
    while True:
        try:
            output, _ = process.communicate(timeout=0.5)
            break
        except subprocess.TimeoutExpired:
            _sample(process, peaks)
    seconds = time.perf_counter() - start
    if process.returncode:
        sys.exit(f"{' '.join(map(str, command))} ended with status {process.returncode}:\n{output}")
    return Usage(seconds, *(peak / GB for peak in peaks.values()), output)


def _sample(process, peaks):
    total = 0
    with contextlib.suppress(psutil.Error):
        for member in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.Error, OSError):
                kind = "driver" if member is process else "jvm" if member.name() == "java" else "worker"
                peaks[kind] = max(peaks[kind], _kilobytes(member, "status", "VmHWM:"))
                total += _kilobytes(member, "smaps_rollup", "Pss:")
    peaks["total"] = max(peaks["total"], total)


def _kilobytes(process, file, key):
    lines = Path(f"/proc/{process.pid}/{file}").read_text().splitlines()
    return sum(1024 * int(line.split()[1]) for line in lines if line.startswith(key))
