"""The figures of docs/ion-groups.md.

python benchmarks/ion_groups.py simulated
python benchmarks/ion_groups.py real RUNS [--fill]
"""

import argparse
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

import mslib
from mslib.pipelines.molecules import ion_groups
from mslib.simulate.metabolites import Metabolome
from mslib.spark.in_process import InProcessEngine

STUDIES = {
    "positive, 12 runs": (Metabolome(), ()),
    "negative, 12 runs": (Metabolome(polarities=(-1,)), ()),
    "polarity switching": (Metabolome(polarities=(1, -1)), ()),
    "one run": (Metabolome(runs=1), ()),
    "three runs, no biological variation": (Metabolome(runs=3, biological=0), ()),
    "12 runs, no biological variation": (Metabolome(biological=0), ()),
    "3,000 compounds in 5 min, 5 ppm": (Metabolome(compounds=3000, gradient=300, ppm=5, runs=6), ()),
    "three runs, apexes uncertain by 1 s": (Metabolome(runs=3, apex_error=0.2), ()),
    "peaks 30 s wide, 8 ppm": (Metabolome(width=30, ppm=8, runs=6), ()),
    "150 runs": (Metabolome(compounds=200, runs=150), ()),
    "10% mimic a sodium adduct": (Metabolome(mimics=0.1), ()),
    "no polarity, charge or width given": (Metabolome(polarities=(-1,)), ("polarity", "charge", "fwhm")),
    "30 compounds": (Metabolome(compounds=30, runs=4), ()),
}
SHIFTED_SHARE, TRIALS = 0.1, 20


def lcms(inputs, out, **options):
    with patch("mslib.report.page.render", return_value=""):
        return mslib.lcms(InProcessEngine(), inputs, out, preset="small-molecule", **options)


def simulated(folder):
    for number, (name, (study, without)) in enumerate(STUDIES.items()):
        result = lcms(study.write(folder / f"lists{number}", without), folder / f"result{number}")
        figures = study.judge(result.to_pandas("mastermap"), result.to_pandas("consensus"))
        figures["chance rate"] = result.manifest["estimated"].get("groups", {}).get("chance_rate", np.nan)
        print(f"{name:40}", *(f"{key} {value:.3f} " for key, value in figures.items()))


def real(folder, runs, fill):
    with patch.object(ion_groups, "group_ions", wraps=ion_groups.group_ions) as grouping:
        result = lcms(runs, folder / "result", fill=fill)
    rows = result.to_pandas("consensus")
    complete = rows[rows["n_runs"] == len(result.to_pandas("runs"))]
    print(result.manifest["summary"][-1])
    print(f"{complete['neutral_mass'].notna().mean():.1%} of {len(complete)} complete rows are grouped")
    if grouping.called:
        for name, step, jitter in (("nominal masses", 1.0005, 0.02), ("CH2", 14.01565, 0)):
            print(f"Chance rate from rows moved by {name}: {moved_rows(step, jitter, *grouping.call_args.args):.1%}")


def moved_rows(step, jitter, ions, *arguments):
    """A check that does not use the decoys: how often is a row grouped after its m/z was moved, relative to before?"""
    rng, n = np.random.default_rng(0), len(ions.rows)
    grouped, before, after = ion_groups.group_ions(ions, *arguments).members.index, 0, 0
    for _ in range(TRIALS):
        moved = rng.random(n) < SHIFTED_SHARE
        shift = rng.choice([-5, -4, -3, 3, 4, 5], n) * step + rng.uniform(-jitter, jitter, n)
        changed = replace(ions, rows=ions.rows.assign(mz=ions.rows["mz"] + moved * shift))
        before += moved[grouped].sum()
        members = ion_groups.group_ions(changed, *arguments).members
        members = members.assign(shift=shift[members.index])[moved[members.index]]
        after += (
            ~members.duplicated(["main", "shift"], keep=False)
        ).sum()  # two that moved alike still belong together
    return after / max(before, 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["simulated", "real"])
    parser.add_argument("runs", nargs="?")
    parser.add_argument("--fill", action="store_true")
    given = parser.parse_args()
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        simulated(Path(scratch)) if given.what == "simulated" else real(Path(scratch), given.runs, given.fill)
