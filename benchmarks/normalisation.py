"""Where normalisation puts the unchanged features when many others change, as in docs/normalisation.md.

python benchmarks/normalisation.py [STUDY...]

The studies are made from the human peptides of hye124, which are equal in its six real runs. Each run gets a random
loading, and in every other run a share of the proteins is multiplied. Further runs are copies with added noise.
`hye124` itself is run as a whole job, without Spark. A STUDY is the start of a name.
"""

import shutil
from functools import cache

import numpy as np
import pandas as pd
from measure import DATA
from studies import parser_for

import mslib
from mslib.params.mastermap import AlignParams, NormalizeParams
from mslib.results.store import write_frame
from mslib.spark.in_process import InProcessEngine
from mslib.steps.align import Leaf, align, summarise
from mslib.steps.findings import Findings
from mslib.steps.normalize.checks import check_conditions
from mslib.steps.normalize.settle import settle

HYE = DATA / "lists/hye124"
PROTEINS, LOADING, COPY_NOISE = 700, 0.2, 0.08  # the last two are standard deviations of natural logs
STUDIES = {  # the share that changes, the range of its log2 change, the share of that which rises, and the runs
    "nothing changes": (0.0, (0, 0), 1, 6),
    "30% rise 2-4x": (0.3, (1, 2), 1, 6),
    "60% rise 4-32x": (0.6, (2, 5), 1, 6),
    "60% rise 1.5-4x": (0.6, (0.6, 2), 1, 6),
    "60% fall 4-32x": (0.6, (2, 5), 0, 6),
    "70% rise or fall 2-8x": (0.7, (1, 3), 0.8, 6),
    "80% rise 4-32x": (0.8, (2, 5), 1, 6),
    "90% rise 4-32x": (0.9, (2, 5), 1, 6),
    "60% rise exactly 4x": (0.6, (2, 2), 1, 6),
    "80% rise exactly 4x": (0.8, (2, 2), 1, 6),
    "all rise 4-32x": (1.0, (2, 5), 1, 6),
    "60% rise 4-32x, 2 runs": (0.6, (2, 5), 1, 2),
    "60% rise 4-32x, 72 runs": (0.6, (2, 5), 1, 72),
}
WARNINGS = {"cannot settle": "unsettled", "Normalisation raised": "moved"}


@cache
def read_truth():
    return pd.read_csv(HYE / "truth.tsv.gz", sep="\t")


def write_study(folder, share, log2_range, rising, runs):
    """Returns the unchanged features, and the sheet."""
    rng, truth = np.random.default_rng(1), read_truth()
    human = truth["protein"][truth["protein"].str.fullmatch("1/[^/]*_HUMAN")].unique()
    proteins = rng.choice(human, PROTEINS, replace=False)
    size = rng.uniform(*log2_range, PROTEINS) * np.where(rng.random(PROTEINS) < rising, 1, -1)
    change = pd.Series(size * (rng.random(PROTEINS) < share), proteins)
    real = [own for _, own in truth[truth["protein"].isin(proteins) & (truth["intensity"] > 0)].groupby("run")]
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    unchanged, sheet = [], []
    for number in range(runs):
        run, is_bait = real[number % len(real)], number % 2
        noise = rng.normal(rng.normal(0, LOADING), COPY_NOISE * (number >= len(real)), len(run))
        own = run["protein"].map(change)
        run = run.assign(run=f"run{number:03d}", intensity=run["intensity"] * np.exp(noise) * 2 ** (is_bait * own))
        run[["mz", "rt", "charge", "intensity"]].to_csv(folder / f"run{number:03d}.csv", index=False)
        unchanged.append(run[own == 0].assign(is_bait=is_bait))
        sheet.append((f"run{number:03d}", "bait" if is_bait else "control"))
    return pd.concat(unchanged), pd.DataFrame(sheet, columns=["run", "group"])


def normalise(folder, sheet, method):
    """Each run's warp, and the kinds of warning. These are the job's steps, without the linking that follows."""
    features = {run: pd.read_csv(folder / f"{run}.csv") for run in sheet["run"]}
    leaves, params, findings = [], NormalizeParams(method), Findings()
    for run, own in features.items():
        write_frame(path := str(folder / run), own)
        leaves.append(Leaf(run, path, summarise(own)))

    def map_leaves(work, arguments):
        return [work(it, features[leaves[at].name]) for at, it in arguments.items()]

    alignment = align(leaves, AlignParams(), method, lambda name: str(folder / name))
    alignment, _ = settle(findings, leaves, [""] * len(leaves), alignment, None, params, map_leaves)
    warps = dict(zip(features, alignment.warps))
    check_conditions(findings, sheet, {run: np.median(it.log_scale) for run, it in warps.items()}, False)
    return warps, kinds_of(findings.warnings)


def kinds_of(warnings):
    return ", ".join(word for text, word in WARNINGS.items() if any(text in it for it in warnings)) or "no warning"


def background(warps, unchanged):
    """The median log2 ratio of the unchanged ions."""
    if unchanged.empty:
        return np.nan
    scaled = [
        it.assign(level=np.log2(it["intensity"] * warps[run].scale(it["rt"]))) for run, it in unchanged.groupby("run")
    ]
    levels = pd.concat(scaled).pivot_table("level", ["peptide", "charge"], "is_bait")
    return (levels[1] - levels[0]).median()


def species_ratios(result):
    """Median log2 ratios of the ions; the true ones are 0 (HUMAN), 1 (YEAS) and -2 (ECOLI)."""
    values = result.to_pandas("mastermap")
    values = values.assign(level=np.log2(values["intensity_normalized"]), is_a=values["run"].str[1:].astype(int) % 2)
    levels = values.pivot_table("level", "feature_id", "is_a")
    species = result.to_pandas("consensus").set_index("feature_id")["protein"].str.extract("_(HUMAN|YEAS|ECOLI)")[0]
    return (levels[1] - levels[0]).groupby(species).median().round(2).to_dict()


def main():
    parser = parser_for(__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY")
    args = parser.parse_args()
    folder, wanted = args.folder / "normalisation", tuple(args.studies) or ""
    for name in (it for it in STUDIES if it.startswith(wanted)):
        unchanged, sheet = write_study(folder / "runs", *STUDIES[name])
        cells = []
        for method in ("majority", "windows"):
            warps, said = normalise(folder / "runs", sheet, method)
            cells.append(f"{method} {background(warps, unchanged):+.2f} ({said})")
        print(f"{name:26}", *(f"{it:36}" for it in cells), flush=True)
    for anchors in ("", "*_HUMAN") if "hye124".startswith(wanted) else ():
        options = {"ids": HYE / "evidence.txt.gz", "settings": {"normalize.anchors": anchors}}
        result = mslib.lcms(InProcessEngine(), HYE / "runs", folder / "hye124", overwrite=True, **options)
        said = kinds_of(result.manifest["warnings"])
        print(f"hye124, anchors={anchors:10}", species_ratios(result), f"({said})", flush=True)


if __name__ == "__main__":
    main()
