"""`mslib maldi` on peak lists, as in docs/peak-lists.md. `agreement` needs R with MALDIquant."""

import subprocess
import time

import numpy as np
import pandas as pd
from accuracy import main, real_data, run

import mslib
from mslib.spectrum.peak_list import tolerances

AVERAGES = ("mean", "median", "sum")
MALDIQUANT = """
suppressMessages(library(MALDIquant))
given <- commandArgs(TRUE)
sheet <- read.csv(file.path(given[1], "samples.csv"))
lists <- lapply(sheet$run, function(run) {
  rows <- read.csv(file.path(given[1], "lists", paste0(run, ".csv")))
  rows <- rows[order(rows[[1]]), ]
  createMassPeaks(rows[[1]], rows[[2]])
})
if (given[3] != "none") {
  reference <- referencePeaks(lists, minFrequency = 0.9, tolerance = 300e-6)
  lists <- warpMassPeaks(lists, determineWarpingFunctions(lists, reference, tolerance = 300e-6, method = given[3]))
}
merged <- mergeMassPeaks(binPeaks(lists, tolerance = 100e-6), factor(sheet$sample), method = given[4])
matrix <- t(intensityMatrix(merged))
colnames(matrix) <- levels(factor(sheet$sample))
write.csv(matrix, given[2])
"""


def agreement(folder):
    study, script = real_data("maldi/sheep_peak_lists"), folder / "merge.R"
    script.write_text(MALDIQUANT)
    cases = [("lowess", "mean", True), ("lowess", "mean", False), *(("none", it, True) for it in AVERAGES)]
    for warp, average, guard in cases:
        subprocess.run(["Rscript", script, study, folder / "merged.csv", warp, average], check=True)
        settings = {"warp.method": warp, "average.method": average, "warp.guard": guard}
        run(mslib.maldi, study / "lists", folder / "result", samples=study / "samples.csv", settings=settings)
        found = pd.read_csv(folder / "result/matrix.tsv", sep="\t", index_col="mz")
        expected = pd.read_csv(folder / "merged.csv", index_col=0)
        print(f"warp {warp}, guard {guard}, {average}: mslib {len(found):,} features, MALDIquant {len(expected):,}")
        if len(found) == len(expected):
            ours, theirs = found[expected.columns].to_numpy(), expected.to_numpy()
            print(
                f"  {np.isfinite(theirs).sum():,} values, {(np.isnan(ours) != np.isnan(theirs)).sum()} in one only; "
                f"m/z {np.abs(found.index / expected.index - 1).max():.0e}, "
                f"heights {np.nanmax(np.abs(ours / theirs - 1)):.0e}"
            )


def learnt(folder):
    """The tolerances for real lists, and for the peaks that were picked from real linear-mode spectra."""
    files = sorted(real_data("maldi/sheep_peak_lists/lists").iterdir())
    print("sheep", tolerances([tuple(pd.read_csv(file).to_numpy().T[:2]) for file in files]))
    for name in ("fiedler16", "species96.tar.gz", "amr_text"):
        settings = {"warp.method": "none", "matrix.fill": False, "filter.min_frequency": 0}
        peaks = run(mslib.maldi, real_data(f"maldi/{name}"), folder / "result", settings=settings).to_pandas("peaks")
        lists = [(it["mz"].to_numpy(), it["intensity"].to_numpy()) for _, it in peaks.groupby("sample", observed=True)]
        print(name, tolerances(lists))


def speed(folder, lists=5000):
    """Lists of 200 of 400 ions and 20 chance peaks, in triplicates, in one MGF file."""
    rng, path, sheet = np.random.default_rng(0), folder / "lists.mgf", folder / "sheet.csv"
    ions = 1.0005 * rng.choice(np.arange(800, 3500), 400, replace=False)
    with path.open("w") as stream:
        for number in range(lists):
            chance = rng.uniform(800, 3500, 20)
            chance = chance[np.abs(chance[:, None] - ions).min(axis=1) > 0.1]  # closer peaks are not resolved
            mz = np.concatenate([ions[:40], rng.choice(ions[40:], 160, replace=False), chance])
            mz *= 1 + rng.normal(0, 30e-6) + rng.normal(0, 5e-6, len(mz))
            rows = "".join(f"{it:.4f} {height:.1f}\n" for it, height in zip(mz, rng.lognormal(5, 1, len(mz))))
            stream.write(f"BEGIN IONS\nTITLE=r{number}\n{rows}END IONS\n")
    sheet.write_text("run,sample\n" + "".join(f"r{number},s{number // 3}\n" for number in range(lists)))
    start = time.process_time()
    features = run(mslib.maldi, path, folder / "result", samples=sheet).to_pandas("consensus")
    common = (features["n_runs"] > lists / 6).sum()
    print(f"{lists:,} lists: {time.process_time() - start:.1f} s, {len(features):,} features, {common} in most samples")


if __name__ == "__main__":
    main(__doc__, agreement, learnt, speed)
