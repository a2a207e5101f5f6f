"""`mslib maldi` beside MALDIquant on copies of species96, and its memory on ten times as many.

    python benchmarks/maldi.py [--copies 50] [--larger 10] [--no-peer]

The peer needs R with MALDIquant and MALDIquantForeign, and about 8 GB at the default size.
"""

import argparse
import os
import shutil
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DATA, MSLIB, YARDSTICK, measure, median_of_three, where_it_went


def make_copies(plate, folder, copies):
    for number in range(copies):
        shutil.copytree(plate, folder / f"copy{number:03}", copy_function=os.link)
    return folder


def describe(usage, out, count):
    print(
        f"mslib, {count:,} spectra: {usage.seconds:.1f} s, {usage.total_gb:.2f} GB in all "
        f"(driver {usage.driver_gb:.2f}, largest worker {usage.worker_gb:.2f}, JVM {usage.jvm_gb:.2f})"
    )
    print(where_it_went(usage, out), flush=True)


def compare(ours, theirs, spectra):
    """The share of the peer's features that mslib has within 200 ppm, its extra ones, and their correlation."""
    found = pd.read_csv(ours, sep="\t", index_col="mz").drop(columns="feature_id")
    expected = pd.read_csv(theirs, index_col=0).T
    expected.columns = [str(Path(path).parent.relative_to(spectra.resolve())) for path in expected.columns]
    ppm = 1e6 * np.abs(expected.index.to_numpy(float)[:, None] / found.index.to_numpy() - 1)
    shared = ppm.min(axis=1) <= 200
    pairs = expected.to_numpy()[shared], found[expected.columns].to_numpy()[ppm.argmin(axis=1)[shared]]
    extra = (ppm.min(axis=0) > 200).sum() / len(expected)
    print(f"{shared.mean():.1%} of its features, {extra:.1%} extra, r = {np.corrcoef(*map(np.ravel, pairs))[0, 1]:.6f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--copies", type=int, default=50, help="of the 96 spectra; at least 2")
    parser.add_argument("--larger", type=int, default=10, help="the factor of the second size; 0 skips it")
    parser.add_argument("--no-peer", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, count = Path(name), 96 * options.copies
        with tarfile.open(DATA / "maldi/species96.tar.gz") as archive:
            archive.extractall(folder / "plate", filter="data")
        measure(*MSLIB, "maldi", folder / "plate", "--out", folder / "warm", "--master", "local[1]")  # compiles kernels
        spectra = make_copies(folder / "plate", folder / "spectra", options.copies)
        ours = median_of_three(*MSLIB, "maldi", spectra, out=folder / "result")
        describe(ours, folder / "result", count)
        if not options.no_peer:
            peer = measure("Rscript", YARDSTICK / "run_maldiquant.R", spectra, folder / "peer.csv")
            print(f"MALDIquant: {peer.seconds:.1f} s, {peer.total_gb:.2f} GB in all")
            print(f"mslib is {peer.seconds / ours.seconds:.1f} times as fast, with ", end="")
            compare(folder / "result/matrix.tsv", folder / "peer.csv", spectra)
        if options.larger:
            spectra = make_copies(folder / "plate", folder / "larger", options.copies * options.larger)
            larger = measure(*MSLIB, "maldi", spectra, "--out", folder / "larger_result")
            describe(larger, folder / "larger_result", count * options.larger)
            print(
                f"{larger.seconds / ours.seconds:.1f} times the time, {larger.total_gb / ours.total_gb:.2f} the memory"
            )


if __name__ == "__main__":
    main()
