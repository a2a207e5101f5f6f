"""How many identified ions of real runs have an intensity with `--ids --fill`, and how many at false masses do.

python benchmarks/seeds.py WORK [SET...]
"""

import sys
from collections import Counter
from pathlib import Path

import pandas as pd
from measure import DATA

import mslib
from mslib.align.seeds import MassScale
from mslib.chromatogram.targeted.run_maps import RunMaps
from mslib.chromatogram.targeted.seeding import extract_seeds
from mslib.params.base import Tolerance
from mslib.params.detect import DetectParams
from mslib.params.mastermap import FillParams
from mslib.spark.in_process import InProcessEngine
from mslib.steps.read_run import for_detection, read_identified

SETS = dict.fromkeys(["bsa", "bsa_truth"], "lcms/bsa")
SETS |= {name: f"peptides/{name}/runs" for name in ("a549", "hela", "jurkat")}
# Da. Whole multiples of 1.0005 keep a peptide's mass defect, and so fall among the real ions. mslib uses even ones.
SHIFTS = [1.0005 * it for it in range(-47, 48, 4) if abs(it) > 8]
JOBS = 4  # among which the shifts are divided
ION, PROTON = ["run", "peptidoform", "charge"], 1.007276


def search_table(path, matches, shift=0.0):
    """As Sage writes it. The shift is a modification of the N-terminus."""
    table = {
        "filename": matches["run"],
        "scannr": [f"scan={it + 1}" for it in range(len(matches))],
        "peptide": (f"[{shift:+.4f}]-" if shift else "") + matches["peptidoform"],
        "proteins": "P1",
        "charge": matches["charge"],
        "rt": matches["rt"] / 60,
        "calcmass": (matches["mz"] - PROTON) * matches["charge"] + shift,
        "spectrum_q": 0.001,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(table).to_csv(path, sep="\t", index=False)
    return path


def known_matches(name):
    path = DATA / ("lcms/bsa_truth.tsv" if name == "bsa_truth" else f"peptides/{name}/truth.tsv")
    truth = pd.read_csv(path, sep="\t", dtype={"run": str})
    plain = truth["peptide"].str.replace(r"\[[^\]]*:(\w+) on [^\]]*\]|\((\w+)\)", r"[\1\2]", regex=True)
    return truth.assign(peptidoform=plain.str.replace(r"\[(\d)", r"[+\1", regex=True))


def outcomes(work, name, ids):
    """For each identified ion, whether its run has a value that is `detected`, `filled`, `loose` or `missing`."""
    out = work / name
    mslib.lcms(InProcessEngine(), DATA / SETS[name], out, ids=ids, fill=True, overwrite=True)
    matches, values = (pd.read_parquet(out / table) for table in ("identifications", "mastermap"))
    matches = matches.merge(values[["feature_id", "run", "filled"]], how="left")
    kind = matches["filled"].map({False: "detected", True: "filled"}).mask(matches["loose"], "loose").fillna("missing")
    return matches.assign(kind=kind).sort_values("kind").drop_duplicates(ION), matches


def hidden(work, name, matches):
    """Seeded over detected intensity, for identified features that are hidden a quarter at a time. NaN if not found."""
    values, ratios = pd.read_parquet(work / name / "mastermap").query("not filled"), []
    for run, own in matches[matches["filled"].eq(False) & ~matches["loose"]].groupby("run"):
        path = str(next((DATA / SETS[name]).glob(f"{run}.*")))
        maps = RunMaps(for_detection(path, read_identified(path)[0], Counter()), DetectParams())
        detected = values[values["run"] == run].set_index("feature_id")
        own = own.drop_duplicates("feature_id").set_index("feature_id")
        mz = own["mz"] * (detected["mz_observed"] / detected["mz"]).median()
        seeds = own[["charge", "rt"]].assign(mz=mz, fwhm=float("nan"), is_precursor=True)
        detected = detected.assign(mz=detected["mz_observed"], is_claimed=detected.index.isin(own.index))
        errors = matches["mz_error"][~matches["loose"]].dropna().to_numpy()
        tolerance = MassScale.of(errors, Tolerance(20, "ppm")).tolerance
        for some in (seeds.iloc[first::4] for first in range(4)):
            found = extract_seeds(maps, some, detected.drop(some.index), tolerance, FillParams().seed_decoy_rate)
            ratios.append((found["intensity"] / detected["intensity"]).reindex(some.index))
    return pd.concat(ratios)


def main(work, names):
    for name in names:
        ids = DATA / "lcms/bsa_ids" if name == "bsa" else search_table(work / "ids.sage.tsv", known_matches(name))
        ions, matches = outcomes(work, name, ids)
        found = ions["kind"].isin(["detected", "filled"])
        print(f"{name}: {found.sum()} of {len(ions)} ions ({found.mean():.1%}) have an intensity at their own m/z")
        print(f"  {ions['kind'].value_counts().to_dict()}")
        ratios = hidden(work, name, matches)
        quartiles = ratios.quantile([0.25, 0.5, 0.75]).round(2).tolist()
        print(f"  {ratios.count()} of {len(ratios)} hidden features are seeded; quartiles over detected {quartiles}")
        # The true matches go along, as they do in a real search: they set the m/z scale and the tolerance.
        tables = [search_table(work / "decoys" / f"{at}.sage.tsv", matches, it) for at, it in enumerate(SHIFTS)]
        decoys = pd.concat(outcomes(work, name, [ids, *tables[first::JOBS]])[0] for first in range(JOBS))
        decoys = decoys[~decoys["peptidoform"].isin(ions["peptidoform"])]
        filled, chance = ((decoys["kind"] == it).sum() for it in ("filled", "detected"))
        print(f"  {filled} of {len(decoys)} decoy masses ({filled / len(decoys):.1%}) are filled;", end=" ")
        print(f"{chance} more fall on a detected feature", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or SETS)
