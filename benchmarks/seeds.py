"""How many identified ions of real runs have an intensity with `--ids --fill`, and how many at false masses do.

python benchmarks/seeds.py WORK [SET...]
"""

import re
import sys
from pathlib import Path

import pandas as pd
from measure import DATA

import mslib
from mslib.spark.in_process import InProcessEngine

SETS = {"bsa": "lcms/bsa", **{name: f"peptides/{name}/runs" for name in ("a549", "hela", "jurkat")}}
# Da. Whole multiples of 1.0005 keep a peptide's mass defect, and so fall among the real ions. mslib uses none of these.
SHIFTS = [1.0005 * it for it in (-37, -23, -13, -9, 11, 19, 25, 41)]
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
    truth = pd.read_csv(DATA / "peptides" / name / "truth.tsv", sep="\t", dtype={"run": str})
    plain = truth["peptide"].map(lambda it: re.sub(r"\[[^\]]*:(\w+) on [^\]]*\]", r"[\1]", it))
    return truth.assign(peptidoform=plain.str.replace(r"\[(\d)", r"[+\1", regex=True))


def outcomes(work, name, ids):
    """For each identified ion, whether its run has a value that is `detected`, `filled`, `loose` or `missing`."""
    out = work / name
    mslib.lcms(InProcessEngine(), DATA / SETS[name], out, ids=ids, fill=True, overwrite=True)
    matches, values = (pd.read_parquet(out / table) for table in ("identifications", "mastermap"))
    matches = matches.merge(values[["feature_id", "run", "filled"]], how="left")
    kind = matches["filled"].map({False: "detected", True: "filled"}).mask(matches["loose"], "loose").fillna("missing")
    return matches.assign(kind=kind).sort_values("kind").drop_duplicates(ION), matches


def main(work, names):
    for name in names:
        ids = DATA / "lcms/bsa_ids" if name == "bsa" else search_table(work / "ids.sage.tsv", known_matches(name))
        ions, matches = outcomes(work, name, ids)
        found = ions["kind"].isin(["detected", "filled"])
        print(f"{name}: {found.sum()} of {len(ions)} ions ({found.mean():.1%}) have an intensity of their own", end=" ")
        print(ions["kind"].value_counts().to_dict(), flush=True)
        # The true matches go along, as they do in a real search: they set the m/z scale and the tolerance.
        tables = [search_table(work / "decoys" / f"{at}.sage.tsv", matches, it) for at, it in enumerate(SHIFTS)]
        decoys = pd.concat(outcomes(work, name, [ids, table])[0] for table in tables)
        decoys = decoys[decoys["peptidoform"].str.startswith("[") & ~decoys["peptidoform"].isin(ions["peptidoform"])]
        filled, chance = ((decoys["kind"] == it).sum() for it in ("filled", "detected"))
        print(f"  {filled} of {len(decoys)} decoy masses ({filled / len(decoys):.1%}) are filled;", end=" ")
        print(f"{chance} more fall on a detected feature", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:] or SETS)
