"""The stage that writes the table `compounds` from the written MasterMap.

The values of the matching features are regrouped from m/z blocks into stretches of the list, so that the table is in
the list's order, and an ion at the border of two blocks is ranked as a whole.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import counted, some
from mslib.align.compounds import decoy_ions, match_ions
from mslib.align.gap_fill import NOT_ATTEMPTED, OUTSIDE, REASONS
from mslib.chemistry import adduct
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, read_frames
from mslib.spark.shelf import Shared
from mslib.spark.shuffle import Layout

_ROWS_IN_A_PART = 300_000  # of rank 1; it bounds a task's memory
_REASONS = (*REASONS, "not found")
_NOT_FOUND = len(REASONS)
_VALUES = ["mz", "mz_observed", "rt", "rt_aligned", "intensity", "intensity_normalized", "filled"]
# A row is a value or a gap of a feature that matches the `ion`. A match of a decoy has only its number as `decoy`.
_COLUMNS = dict.fromkeys(
    ["ion", "feature_id", "run", "cost", "is_shared", "is_other_form", "reason", "decoy", *_VALUES], "float64"
)
_SAME_FORM = 1.5  # Da between two neutral masses. A cation, listed as [M]+, is also the [M+H]+ of its zwitterion


class _Block(NamedTuple):
    """The paths of its tables."""

    consensus: list[str]
    mastermap: list[str]
    gaps: list[str]


class _Tally(NamedTuple):
    """Of a part of the table."""

    entries: Counter[str]
    absent_standards: list[str]  # that no run has
    other_forms: list[str]  # the names whose best row is another adduct to its ion group


@dataclass(frozen=True)
class _Grid:
    """What the table has a row of rank 1 for."""

    ions: pd.DataFrame  # with `is_scanned`: whether the runs have its polarity
    runs: pd.Index
    is_searched: np.ndarray  # for each run, whether it has raw data
    parts: np.ndarray  # for each ion


def write_compounds(job: Job, ions: pd.DataFrame, all_runs: pd.DataFrame) -> None:
    """`ions` have their tolerances, and `all_runs` is the table `runs`."""
    written, runs = job.draft.view(), all_runs["run"][all_runs["status"] != "failed"]
    ions = _of_polarities(ions, [polarity for polarity, _ in job.recorded["channels"]])
    currents = written.parts("ion_currents", ["run"]) if "ion_currents" in written.tables else ()
    values = sum(int(part["n_runs"].sum()) for part in written.parts("consensus", ["n_runs"]))
    # Without any feature nothing is known of the peaks' shape, and no run is searched.
    is_searched = pd.Index(runs).isin({run for part in currents for run in part["run"].unique()}) & (values > 0)
    parts = pd.factorize(ions["entry"])[0] // max(1, _ROWS_IN_A_PART // max(len(runs), 1))
    grid = job.engine.share(_Grid(ions, pd.Index(runs), is_searched, parts))
    layers = [written.layers(table) for table in _Block._fields]
    blocks = [_Block(*([written.path(it) for it in of.get(block, ())] for of in layers)) for block in layers[0]]
    on_driver = fits_driver(values, "stored values summarised") and not parts.any()
    with job.stage("compounds"):
        tallies = job.engine.by_block(
            "Listing compounds",
            partial(_matching_values, grid),
            [None, *blocks],
            partial(_write_part, job.draft, grid),
            layout=Layout("part", _COLUMNS),
            blocks=int(parts.max()) + 1,
            on_driver=on_driver,
        )
    _sum_up(job, ions, [tallies[part] for part in sorted(tallies)])


def _of_polarities(ions: pd.DataFrame, polarities: list[float]) -> pd.DataFrame:
    """An ion of a polarity that no run has is left out, unless it is its entry's only one."""
    is_scanned = (np.outer(ions["polarity"], np.nan_to_num(polarities or [0])) >= 0).any(axis=1)
    return ions.assign(is_scanned=is_scanned)[is_scanned | ~ions["entry"].duplicated(keep=False)].reset_index(drop=True)


def _matching_values(shared: Shared[_Grid], block: _Block | None) -> Iterator[tuple[int, pd.DataFrame]]:
    """Without a block, a placeholder for each part, so that it is written even if nothing matches."""
    grid = shared.value
    if block is None:
        yield from ((int(part), pd.DataFrame({"cost": [np.nan]})) for part in np.unique(grid.parts))
        return
    consensus = read_frames(block.consensus)
    decoys = np.unique(match_ions(decoy_ions(grid.ions), consensus)["ion"])
    yield from pd.DataFrame({"decoy": decoys.astype(float)}).groupby(grid.parts[decoys % len(grid.ions)])
    pairs = match_ions(grid.ions, consensus)
    if pairs.empty:
        return
    ions, features = grid.ions.iloc[pairs["ion"]], consensus.set_index("feature_id").loc[pairs["feature_id"]]
    pairs["is_shared"] = features["name"].to_numpy() != ions["name"].to_numpy()
    pairs["is_other_form"] = np.abs(_neutral_masses(ions) - _neutral_masses(features)) > _SAME_FORM
    rows = pairs.merge(read_frames(block.mastermap, ["feature_id", "run", *_VALUES]))
    if block.gaps and len(gaps := pairs.merge(read_frames(block.gaps))):
        rows = pd.concat([rows, gaps.assign(reason=pd.Index(REASONS).get_indexer(gaps["reason"]))])
    rows = rows.assign(run=grid.runs.get_indexer(rows["run"]))
    yield from rows.astype(float).groupby(grid.parts[rows["ion"]])


def _neutral_masses(ions: pd.DataFrame) -> np.ndarray:
    """NaN without an adduct. Masses are compared and not names, because a form has several spellings."""
    forms = ions.reindex(columns=["adduct", "mz"]).to_numpy()
    return np.array([adduct(form).neutral_mass(mz) if isinstance(form, str) else np.nan for form, mz in forms])


def _write_part(draft: Draft, shared: Shared[_Grid], part: int, rows: pd.DataFrame) -> _Tally:
    grid, rows = shared.value, rows.reindex(columns=list(_COLUMNS))
    table = _table(grid, np.flatnonzero(grid.parts == part), rows[rows["run"] >= 0].astype({"ion": int, "run": int}))
    draft.write("compounds", table, part)
    runs = table[table["intensity"].notna()].groupby("entry")["run"].nunique()
    counts = Counter(found=len(runs), everywhere=int((runs == len(grid.runs)).sum()), decoys=rows["decoy"].nunique())
    counts["ambiguous"] = table["entry"][table["ambiguous"]].nunique()
    is_lacking = table["internal_standard"] & ~table["entry"].isin(runs.index)
    best = rows.dropna(subset="ion").sort_values(["ion", "cost", "feature_id"]).drop_duplicates("ion")
    other_forms = grid.ions["name"].iloc[best["ion"][best["is_other_form"] > 0].astype(int)]
    return _Tally(counts, table["name"][is_lacking].unique().tolist(), other_forms.unique().tolist())


def _table(grid: _Grid, own: np.ndarray, rows: pd.DataFrame) -> pd.DataFrame:
    matches = rows[["ion", "cost", "feature_id", "is_shared"]].drop_duplicates().sort_values(["cost", "feature_id"])
    by_ion = matches.groupby("ion")["feature_id"]
    is_ambiguous = (by_ion.transform("size") > 1) | (matches["is_shared"] > 0)
    matches = matches[["ion", "feature_id"]].assign(rank=by_ion.cumcount() + 1, ambiguous=is_ambiguous)
    rows = rows[["ion", "feature_id", "run", "reason", *_VALUES]]
    cells = pd.DataFrame({"ion": own.repeat(len(grid.runs)), "run": np.tile(np.arange(len(grid.runs)), len(own))})
    best = cells.merge(matches[matches["rank"] == 1], how="left").merge(rows, how="left")
    others = matches[matches["rank"] > 1].merge(rows[rows["intensity"].notna()])
    table = pd.concat([best, others]) if len(others) else best
    table = table.fillna({"rank": 1}).sort_values(["ion", "run", "rank"], ignore_index=True)

    ions = grid.ions.iloc[table["ion"]].reset_index(drop=True)
    usual = np.where(ions["is_scanned"], np.where(grid.is_searched[table["run"]], _NOT_FOUND, NOT_ATTEMPTED), OUTSIDE)
    reason = np.array(_REASONS, object)[np.where(table["reason"].isna(), usual, table["reason"]).astype(int)]
    return table.join(ions[["name", "adduct", "entry", "internal_standard"]]).assign(
        run=grid.runs[table["run"]],
        filled=table["filled"] > 0,
        ambiguous=table["ambiguous"].eq(True),
        mz_listed=ions["mz"],
        rt_listed=ions["rt"],
        mz_error=1e6 * (table["mz"] / ions["mz"] - 1),
        mz_error_observed=1e6 * (table["mz_observed"] / ions["mz"] - 1),
        reason=np.where(table["intensity"].isna(), reason, None),
    )


def _sum_up(job: Job, ions: pd.DataFrame, tallies: list[_Tally]) -> None:
    total = sum((it.entries for it in tallies), Counter[str]())
    entries, rate = ions["entry"].nunique(), total["decoys"] / len(decoy_ions(ions))
    counts = {name: total[name] for name in ("found", "everywhere", "ambiguous")}
    job.estimated["listed"] = counts | {"entries": entries, "decoy_rate": rate}
    job.summary.append(
        f"Found {total['found']:,} of {counted(entries, 'listed compound')}, {total['everywhere']:,} of them in every "
        f"run; {counted(total['ambiguous'], 'is', 'are')} ambiguous. Of decoy masses, {rate:.1%} match a feature."
    )
    if not total["found"]:
        job.warnings.append(
            "No listed compound was found. Check the list's adducts and times, and widen compounds.mz_tolerance if "
            "the runs are poorly calibrated."
        )
    elif absent_standards := [name for it in tallies for name in it.absent_standards]:
        job.warnings.append(f"Some internal standards were found in no run: {some(absent_standards)}.")
    if other_forms := [name for it in tallies for name in it.other_forms]:
        job.warnings.append(
            f"The list and the ion groups disagree on the adduct of {some(other_forms)}. Either the name or the group "
            "is wrong. `adduct` and `neutral_mass` in `consensus` and in the exports are the group's."
        )
