"""`mslib pda` at the paper's size against scipy's linkage on 5 Da blocks, and its growth with the features."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import MSLIB, measure, where_it_went
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.spatial.distance import pdist

from mslib.simulate.pda import SPIKE_MZ, SPIKE_RT, SpikeIn

CORES = 2
LARGEST_MATRIX = 25_000  # features; scipy holds two copies of 2.5 GB


def scipy_seconds(block):
    start = time.process_time()
    z = (block[["mz", "rt"]] - block[["mz", "rt"]].mean()) / block[["mz", "rt"]].std()
    distance = pdist(z.to_numpy() * np.sqrt([2, 0.01]), "sqeuclidean")
    run, row = block["run"].to_numpy(), 0
    for first in range(len(run) - 1):
        distance[row : (row := row + len(run) - first - 1)] += 0.1 * (run[first + 1 :] == run[first])
    fcluster(linkage(np.sqrt(distance, out=distance), "average"), max(len(block) // 10, 1), "maxclust")
    return time.process_time() - start


def baseline(study, sampled):
    """The clustering alone, from a sample of the blocks that fit, scaled by the squares of all blocks' sizes."""
    features = pd.concat(study.run(number).assign(run=number) for number in range(12))
    blocks = features.groupby(features["mz"] // 5)
    sizes = blocks.size()
    fitting = sizes[sizes.between(100, LARGEST_MATRIX)].sort_values()
    chosen = fitting.iloc[((np.arange(sampled) + 0.5) * len(fitting) / sampled).astype(int)]
    seconds = sum(scipy_seconds(blocks.get_group(key)) for key in chosen.index)
    print(f"scipy: {seconds:.1f} s for {sampled} of {len(sizes)} blocks, of up to {4e-9 * sizes.max() ** 2:.1f} GB")
    return seconds * (sizes**2).sum() / (chosen**2).sum() / CORES


def run(label, inputs, *options):
    with tempfile.TemporaryDirectory() as out:
        usage = measure(*MSLIB, "pda", inputs, "--out", out, "--master", f"local[{CORES}]", *options)
        stages = where_it_went(usage, out)
        rows = pd.read_parquet(Path(out, "mastermap"), columns=["feature_id", "run", "mz", "rt"])
    near = rows[(rows["rt"] - SPIKE_RT).abs() < 60]
    spike = [near[(near["mz"] - mz).abs() < 0.005].groupby("feature_id").size().tolist() for mz in SPIKE_MZ]
    print(f"{label}: {usage.seconds:.1f} s, largest task {usage.worker_gb:.2f} GB, in all {usage.total_gb:.2f} GB")
    print(f"{stages}\n  runs in the peaks at each isotope of the spike: {spike}", flush=True)
    return usage.seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", type=int, default=430_000, help="in each of the 12 runs")
    parser.add_argument("--growth", type=int, default=10, help="times the features of the larger studies; 0 skips them")
    parser.add_argument("--sampled", type=int, default=3, help="blocks given to scipy")
    arguments = parser.parse_args()
    study = SpikeIn(arguments.features)
    with tempfile.TemporaryDirectory() as scratch:
        study.write(lists := Path(scratch, "paper"))
        SpikeIn(5000).write(tiny := Path(scratch, "tiny"))
        run("warm-up, which compiles", tiny)
        ours, published = run("defaults", lists), run("pda-2007", lists, "--preset", "pda-2007")
        theirs = baseline(study, arguments.sampled)
        print(f"scipy: {theirs:.0f} s, {theirs / ours:.1f} times the defaults, {theirs / published:.1f} times pda-2007")
        if growth := arguments.growth:
            larger = {"features a run": (SpikeIn(growth * study.features), 12), "runs": (study, 12 * growth)}
            for what, (bigger, runs) in larger.items():
                with tempfile.TemporaryDirectory() as folder:
                    bigger.write(Path(folder), runs)
                    print(f"  {run(f'{growth} times the {what}', folder) / ours:.1f} times the time")


if __name__ == "__main__":
    main()
