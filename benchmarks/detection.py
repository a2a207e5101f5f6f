"""Feature detection beside OpenMS (Biosaur2) on single yardstick runs of several kinds, and where its time goes.

python benchmarks/detection.py [accuracy] [steps] [--small] [--no-peer]
"""

import argparse
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import pandas as pd
from measure import YARDSTICK
from yardstick import run_openms, score

from mslib.chromatogram.detect.features import detect_features
from mslib.chromatogram.instrument.mass_precision import estimate_mass_precision
from mslib.chromatogram.mass_traces import find_traces
from mslib.chromatogram.peak_map import build_peak_maps
from mslib.io.raw.runs import read_scans
from mslib.params.detect import DetectParams

# A third of the default run's length, at its density.
SHORT = ["--seconds", "600", "--peptides", "4700"]
KINDS = {
    "default": [],
    "scans every 3 s": [*SHORT, "--cycle", "3"],
    "scans every 0.3 s": [*SHORT, "--cycle", "0.3"],
    "peaks of 3 s": [*SHORT, "--fwhm", "3"],
    "tailing up to 5": [*SHORT, "--tailing", "5"],
    "peaks of 30 s, tailing up to 3": [*SHORT, "--fwhm", "30", "--tailing", "3"],
    "5 ppm errors": [*SHORT, "--ppm", "5"],
    "16 times the noise": [*SHORT, "--noise", "4000"],
    "3 times the density": ["--seconds", "600"],
    "a third of the resolution": [*SHORT, "--resolution", "20000"],
}


def make_run(folder, options):
    subprocess.run([sys.executable, YARDSTICK / "make_study.py", folder, "--runs", "1", *options], check=True)
    return Path(folder, "runs", "run0001.mzML"), pd.read_parquet(Path(folder, "truth.parquet"))


def ours(path):
    (peaks,) = build_peak_maps(read_scans(str(path)))
    return detect_features(peaks, DetectParams())[0]


def judge(detect, path, truth, ppm):
    """Recall, precision and CPU seconds, reading included."""
    start = time.process_time()
    found = detect(path)
    seconds = time.process_time() - start
    ions = score.assign_ions(found, truth, ppm)
    return truth.ion[truth.observable].isin(ions).mean(), (ions >= 0).mean(), seconds


def accuracy(scratch, kinds, with_peer):
    detectors = {"mslib": ours} | ({"OpenMS": lambda path: run_openms.detect(path, 3)} if with_peer else {})
    for number, (kind, options) in enumerate(kinds.items()):
        path, truth = make_run(scratch / str(number), options)
        if number == 0:
            ours(path)  # Loads the kernels.
        results = {name: judge(it, path, truth, 30 if "--ppm" in options else 10) for name, it in detectors.items()}
        cells = [f"{name} recall {r:.3f} precision {p:.3f} {s:5.2f} s" for name, (r, p, s) in results.items()]
        ratio = [f"{results['OpenMS'][2] / results['mslib'][2]:.1f} times as fast"] if with_peer else []
        print(f"{kind:32}", *cells, *ratio, sep=" | ", flush=True)


def steps(scratch):
    """Where one core's time goes in a default run: the least of five tries."""
    path, _ = make_run(scratch / "steps", [])
    scans = list(read_scans(str(path)))
    (peaks,) = build_peak_maps(scans)
    scatter = estimate_mass_precision(peaks)
    work = {
        "reading": lambda: sum(1 for _ in read_scans(str(path))),
        "collecting centroids": lambda: build_peak_maps(scans),
        "tracing": lambda: find_traces(peaks, scatter),
        "tracing and all the rest of detection": lambda: detect_features(peaks, DetectParams()),
    }
    for name, step in work.items():
        print(f"{name}: {min(timeit.repeat(step, timer=time.process_time, number=1, repeat=5)):.2f} s", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["accuracy", "steps"])
    parser.add_argument("--small", action="store_true", help="one short run")
    parser.add_argument("--no-peer", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if "accuracy" in args.parts:
            accuracy(Path(scratch), {"short": SHORT} if args.small else KINDS, not args.no_peer)
        if "steps" in args.parts:
            steps(Path(scratch))


if __name__ == "__main__":
    main()
