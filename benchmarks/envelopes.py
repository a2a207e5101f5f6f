"""Isotopes that make features of their own, and ions that are split by charge, with `--preset small-molecule`.

python benchmarks/envelopes.py [RESULT...]

Without a RESULT it detects simulated compounds with chlorine, bromine, sulphur and potassium. For a result, such as
those of real.py, it counts the rows that elute with another at an isotope's distance, and at shifted distances.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from mslib.chromatogram.detect.features import detect_features
from mslib.params.detect import DetectParams

STEPS = {"13C": 1.00335, "15N": 0.99703, "M+2": 1.9970, "18O": 2.00425, "M+3": 3.0003}
SHIFTS = (-0.09, -0.06, 0.06, 0.09)  # Da, for the control
SECONDS, DA = 1.0, 0.002


def simulated():
    sys.path.append(str(Path(__file__).parents[1]))
    from tests.chromatogram.molecule_runs import ANALYSERS, library, record

    for analyser in ANALYSERS:
        for height in (3e4, 3e5, 1e7):
            ions = library(height)
            found = detect_features(record(ions.values(), analyser), DetectParams(envelope="optional", max_charge=2))[0]
            wrong, extra = [], len(found)
            for name, ion in ions.items():
                own = found[(abs(found["mz"] / ion.lines()[0][0] - 1) < 1e-5) & (abs(found["rt"] - ion.rt) < 2)]
                extra -= len(own)
                if list(own["charge"]) != [ion.charge] or abs(own["intensity"].sum() / ion.area - 1) > 0.1:
                    wrong.append(f"{name} {list(own['charge'])} {own['intensity'].sum() / ion.area:.2f}")
            right = f"{len(ions) - len(wrong)} of {len(ions)} right in charge and area"
            print(f"{analyser}, {height:g}: {right}, {extra} other features", *wrong[:4], sep="; ")


def real(result):
    rows = pd.read_parquet(Path(result) / "consensus")
    points = np.c_[rows["mz"] / DA, rows["rt"] / SECONDS]
    tree = cKDTree(points)

    def above(step):
        return (tree.query(points - [step / DA, 0], p=np.inf)[0] <= 1).sum()

    counts = [f"{name} {above(it)} ({np.mean([above(it + by) for by in SHIFTS]):.1f})" for name, it in STEPS.items()]
    values = pd.read_parquet(Path(result) / "mastermap", columns=["feature_id", "run", "charge"])
    runs = values.groupby("feature_id")["run"].agg(set)[rows["feature_id"]].to_numpy()
    charge = rows["charge"].to_numpy()
    pairs = [(a, b) for a, b in tree.query_pairs(2, p=np.inf) if charge[a] != charge[b] and not runs[a] & runs[b]]
    split = pd.Series([tuple(sorted(charge[[a, b]].tolist())) for a, b in pairs]).value_counts().to_dict()
    print(
        f"{Path(result).name}: {len(rows)} rows;", ", ".join(counts), f"; neighbours of other charge and runs {split}"
    )


if __name__ == "__main__":
    for path in sys.argv[1:]:
        real(path)
    if not sys.argv[1:]:
        simulated()
