"""How many listed markers `mslib maldi --compounds` finds in real collagen spectra, and how many shifted ones.

python benchmarks/markers.py
"""

import tempfile

import pandas as pd
from measure import DATA

import mslib
from mslib.spark.in_process import InProcessEngine

SETS = {"zooms_parchment": "spectra", "sheep_peak_lists": "lists"}
SHIFTS = {"as listed": [0], "+0.5": [0.5], "+1.003": [1.003], "-0.984": [-0.984], "whole Da": [-23, -13, 13, 23, 37]}


def main() -> None:
    cattle = pd.read_csv(DATA / "maldi/zooms_parchment/cattle_markers.csv")
    lists = [cattle.assign(name=name, mz=cattle["mz"] + it) for name, shifts in SHIFTS.items() for it in shifts]
    for name, spectra in SETS.items():
        folder = DATA / "maldi" / name
        with tempfile.TemporaryDirectory() as out:
            options = {"samples": folder / "samples.csv", "compounds": pd.concat(lists)}
            result = mslib.maldi(InProcessEngine(), folder / spectra, out, **options)
            best = result.to_pandas("compounds").query("rank == 1")
        print(name, result.manifest["estimated"]["compounds"])
        counts = {"sought": ("rank", "size"), "found": ("intensity", "count"), "isotope": ("isotope", "sum")}
        print(best.groupby("name", sort=False).agg(**counts, decoy_rate=("decoy_rate", "mean")).round(2))


if __name__ == "__main__":
    main()
