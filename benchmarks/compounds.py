"""How many listed compounds `--compounds` finds in real runs, and how many it finds at false masses and times.

python benchmarks/compounds.py WORK [SET...]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DATA

import mslib
from mslib.spark.in_process import InProcessEngine

SETS = ["qe_hilic", "qe_dda", "waters_standards"]
JOBS = {
    "small-molecule": {"preset": "small-molecule"},
    "small-molecule --fill": {"preset": "small-molecule", "fill": True},
    "default preset": {},
}
SHIFTS = [7.3, -7.3, 3.1, 0.05, -0.02]  # m/z
TIME_SHIFTS = [-5, -4, -3, 3, 4, 5]  # in whole windows of the entry
RANDOM = 5000


def lists(known):
    """By name. Only the first three hold what is in the runs."""
    rng = np.random.default_rng(0)
    moved = pd.concat(known.assign(rt=known["rt"] + 2 * it * known["rt_tol"]) for it in TIME_SHIFTS)
    # A whole number with a mass defect like that of an organic ion, at a time within the list's.
    nominal = rng.integers(known["mz"].min() - 20, known["mz"].max() + 20, RANDOM)
    times = rng.uniform(known["rt"].min() - 10, known["rt"].max() + 10, RANDOM)
    random = {"mz": nominal * (1 + rng.uniform(2e-4, 9e-4, RANDOM)), "rt": times, "rt_tol": known["rt_tol"].median()}
    return {
        "known": known,
        "without times": known[["name", "mz"]],
        "two entries": known[:2],
        "m/z + 7.3": known.assign(mz=known["mz"] + SHIFTS[0]),
        "other m/z shifts": pd.concat(known.assign(mz=known["mz"] + it) for it in SHIFTS[1:]),
        "shifted times": moved[moved["rt"] > 0],
        "random": pd.DataFrame(random).assign(name="random"),
    }


def main(work, names):
    print("set | job | list | entries | found | in every run | ambiguous | only by extraction | decoy rate")
    for name in names:
        folder = DATA / "small_molecules" / name
        for number, (job, options) in enumerate(JOBS.items()):
            for title, entries in lists(pd.read_csv(folder / "known.csv")).items():
                out = work / f"{name}-{number}"
                result = mslib.lcms(
                    InProcessEngine(), folder / "runs", out, compounds=entries, overwrite=True, **options
                )
                counts, table = result.manifest["estimated"]["listed"], result.to_pandas("compounds")
                extracted = table.dropna(subset="intensity").groupby("entry")["filled"].all().sum()
                figures = [counts[it] for it in ("entries", "found", "everywhere", "ambiguous")]
                print(name, job, title, *figures, extracted, f"{counts['decoy_rate']:.1%}", sep=" | ", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or SETS)
