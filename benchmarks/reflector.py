"""Peak detection on real reflector spectra, by mslib with no settings and by MALDIquant, as in docs/bayes.md.

It needs R with MALDIquant.
"""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
from accuracy import main, real_data, run

import mslib

PEER = Path(__file__).parent / "yardstick/run_maldiquant_reflector.R"
TOLERANCE = 0.2  # m/z, between a marker and its peak


def report(name, peak_lists):
    markers = pd.read_csv(real_data("maldi/zooms_parchment/cattle_markers.csv"))["mz"].to_numpy()
    found = [np.abs(np.asarray(mz)[:, None] - markers).min(axis=0) < TOLERANCE for mz in peak_lists]
    print(f"{name:34}peaks {[len(mz) for mz in peak_lists]}, markers {[int(it.sum()) for it in found]}", end="")
    print(f", in none {markers[~np.any(found, axis=0)].round(1).tolist()}")


def parchment(folder):
    spectra, sheet = (real_data(f"maldi/zooms_parchment/{name}") for name in ("spectra", "samples.csv"))
    choices = {
        "no settings": {},
        "local maxima": {"settings": {"peaks.method": "local-maximum"}},
        "maldiquant-2016": {"preset": "maldiquant-2016"},
    }
    for name, options in choices.items():
        for how, samples in (("each", None), ("together", sheet)):
            peaks = run(mslib.maldi, spectra, folder / "result", samples=samples, **options).to_pandas("peaks")
            report(f"mslib, {name}, {how}", [mz for _, mz in peaks[~peaks["filled"]].groupby("sample")["mz"]])
    subprocess.run(["Rscript", PEER, spectra, folder / "peer.csv"], check=True)
    peer = pd.read_csv(folder / "peer.csv")
    is_mean = peer["run"] == "mean"
    report("MALDIquant, each", [mz for _, mz in peer[~is_mean].groupby("run")["mz"]])
    report("MALDIquant, together", [peer["mz"][is_mean]])


if __name__ == "__main__":
    main(__doc__, parchment)
