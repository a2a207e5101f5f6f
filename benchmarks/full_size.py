"""A run of a modern instrument's size, 50 million centroids: speed beside OpenMS's Biosaur2, accuracy and memory.

The parts are `speed` (the peer takes five minutes or more, and 19 GB), `memory` (four times the length, and profile
data) and `jobs` (two such runs through --fill, --screen, pda and screen). Making the runs takes 9 GB.
"""

import re
import shutil
import sys

import numpy as np
import pandas as pd
from measure import MSLIB, YARDSTICK, manifest, measure, median_of_three, print_costs
from studies import make_study, parser_for, some_runs
from yardstick import score

from mslib.io.export.mzml import write_mzml
from mslib.io.raw.runs import read_scans

FULL_SIZE = "--runs 2 --peptides 150000 --seconds 3600 --cycle 0.6 --noise 6000"
ONE_CORE = ["taskset", "--cpu-list", "0"]
BIOSAUR2 = f"""
import sys
from pathlib import Path
sys.path.insert(0, {str(YARDSTICK)!r})
from run_openms import detect
detect(Path(sys.argv[1]), 3).to_parquet(sys.argv[2])
"""


def run(label, command, runs, out, *options, prefix=()):
    shutil.rmtree(out, ignore_errors=True)
    print_costs(label, measure(*prefix, *MSLIB, command, runs, "--out", out, *options), out)


def timed(label, runs, out, prefix=()):
    print_costs(label, usage := median_of_three(*prefix, *MSLIB, "lcms", runs, out=out), out)
    return usage


def accuracy(study, features):
    truth = pd.read_parquet(study / "truth.parquet").query("run == 'run0001'")
    ions = score.assign_ions(found := pd.read_parquet(features), truth, 10)
    recall = truth.ion[truth.observable].isin(ions).mean()
    return f"{len(found):,} features, recall {recall:.3f}, precision {(ions >= 0).mean():.3f}"


def points_in(runs):
    return sum(len(scan.mz) for path in runs.iterdir() for scan in read_scans(str(path)))


def speed(study, default, out, with_peer):
    runs, costs = some_runs(study, 1), []
    run("to compile the kernels", "lcms", runs, out)
    for label, folder in (("the default study", default / "runs"), ("the full-size run", runs)):
        one = timed(f"{label} on one core", folder, out, ONE_CORE)
        points, detecting = points_in(folder), manifest(out)["stage_seconds"]["detect"]
        costs.append(detecting / points)
        print(f"  {points:,} points, {1e9 * costs[-1]:.0f} ns of detection for each")
    print(f"  that is {costs[1] / costs[0]:.2f} times the default study's; {accuracy(study, out / 'mastermap')}")
    two = timed("on all cores", runs, out)
    gain = detecting / manifest(out)["stage_seconds"]["detect"]
    print(f"  the job is {one.seconds / two.seconds:.2f} times as fast as on one, and detection {gain:.2f} times")
    if with_peer:
        found = out.with_name("biosaur2.parquet")
        peer = measure(*ONE_CORE, "env", "OMP_NUM_THREADS=1", sys.executable, "-c", BIOSAUR2, *runs.iterdir(), found)
        print(f"Biosaur2 on one core: {peer.seconds:.0f} s, {peer.driver_gb:.1f} GB, {accuracy(study, found)}")
        print(f"  {peer.seconds / one.seconds:.1f} times the whole job, {peer.seconds / detecting:.1f} times detection")


def repeated(path, folder, times):
    """The run several times over, end to end."""
    if not folder.exists():
        head, rest = path.read_bytes().split(b"<spectrum ", 1)
        spectra, tail = (b"<spectrum " + rest).split(b"</spectrumList>")
        time = re.compile(rb'(?<=name="scan start time" value=")[^"]+')
        minutes = float(time.findall(spectra)[-1])
        folder.mkdir()
        with open(folder / path.name, "wb") as file:
            file.write(head)
            for turn in range(times):
                file.write(time.sub(lambda it, turn=turn: b"%.6f" % (float(it[0]) + turn * minutes), spectra))
            file.write(b"</spectrumList>" + tail)
    return folder


def as_profiles(path, folder, scans=range(2400, 3600)):
    """The densest fifth of the run, with each centroid as a peak on an even axis of 4 ppm."""

    def profile(scan):
        place = np.log(scan.mz) / 4e-6
        samples = np.rint(place)[:, None] + np.arange(-3, 4)
        axis, sample = np.unique(samples, return_inverse=True)
        shape = scan.intensity[:, None] * np.exp(-0.5 * ((samples - place[:, None]) / 0.8) ** 2) * [0, 1, 1, 1, 1, 1, 0]
        return f"{scan.rt}", np.exp(4e-6 * axis), np.bincount(sample.ravel(), shape.ravel()).astype(np.float32)

    if not folder.exists():
        chosen = [it for number, it in enumerate(read_scans(str(path))) if number in scans]
        folder.mkdir()
        with open(folder / path.name, "wb") as file:
            write_mzml(file, map(profile, chosen), len(chosen), is_profile=True, times=[it.rt for it in chosen])
    return folder


def memory(study, out):
    first = study / "runs/run0001.mzML"
    run("four times the length, on one core", "lcms", repeated(first, study / "long", 4), out, prefix=ONE_CORE)
    profiles = as_profiles(first, study / "profile")
    run(f"{points_in(profiles):,} points of profile data", "lcms", profiles, out)


def jobs(study, out):
    for command, *options in (["lcms", "--fill"], ["lcms", "--screen"], ["screen"], ["pda"]):
        run(" ".join([command, *options]), command, study / "runs", out, *options)


def main():
    parser = parser_for(__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "memory", "jobs"])
    parser.add_argument("--no-peer", action="store_true")
    args = parser.parse_args()
    study, out = make_study(args.folder / "full-size", FULL_SIZE), args.folder / "result"
    if "speed" in args.parts:
        speed(study, make_study(args.folder / "study"), out, not args.no_peer)
    if "memory" in args.parts:
        memory(study, out)
    if "jobs" in args.parts:
        jobs(study, out)


if __name__ == "__main__":
    main()
