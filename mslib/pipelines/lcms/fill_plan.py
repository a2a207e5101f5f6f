"""What gap filling will seek: the consensus features that enough runs have, the seeds, and the listed ones.

A seed that has no consensus feature gets one before any run is read. So one reading of a run serves for its own seeds,
for those of the other runs, and for its gaps. A planned feature none of whose seeds is found is never written.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.align.compounds import match_ions
from mslib.align.link.consensus import consensus_of
from mslib.align.link.model import LinkModel
from mslib.align.link.table import MZ, RT
from mslib.align.rt.warp import Warp
from mslib.align.seeds import Known, MassScale, place_seeds
from mslib.mz import REFERENCE_MZ
from mslib.params.base import Tolerance
from mslib.pipelines.lcms.listed_seeds import in_each_fraction, listed_targets, planned_features
from mslib.pipelines.mastermap.link import Blocks
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, read_frame, write_frame
from mslib.spark.shelf import Shared

_SEARCH_SCALES = 4.0  # scales of the linked features' errors within which an ion is sought; empirical
_ERRORS_OF_A_BLOCK = 1000  # m/z errors that the driver gets; their spread is then known to a few percent
SHAPE = ["fwhm", "isotope_ratio", "heavy_factor", "front", "tail"]
_PLACE = ["mz", "rt", "charge", "polarity", "faims_cv"]
_KEY = ["feature_id", "fraction"]

KnownIons = Callable[[int, pd.DataFrame], Known]  # from a block's number and rows


class Seeding(NamedTuple):
    known: KnownIons
    warps: Mapping[int, Warp]  # of the runs that are searched
    widest: Tolerance  # between a true m/z and the measured one, unless the known ions show less


@dataclass(frozen=True)
class FillPlan:
    """Small enough to send to tasks, which read the rest."""

    draft: Draft
    fraction: np.ndarray  # of each run
    windows: tuple[Tolerance, float] | None
    scale: MassScale | None  # None if there are no seeds
    count: int  # of the seeds
    first_ids: Mapping[int, int]  # of each block's planned features

    def targets(self, columns: list[str] | None = None) -> pd.DataFrame:
        """A row for each consensus feature and each fraction in which it is sought.

        It is sought as a gap if `is_gap`, and before that as a seed if `is_listed`.
        """
        return read_frame(self.draft.scratch("fill-targets"), columns)

    def seeds(self, block: int) -> pd.DataFrame:
        seeds = read_frame(self.draft.scratch(f"seeds-{block}"))
        return _numbered(seeds, self.first_ids[block])

    def claimed(self, block: int) -> pd.Series:
        """The consensus features that are known ions."""
        return read_frame(self.draft.scratch(f"claimed-{block}"))["feature_id"]


class _Listed(NamedTuple):
    targets: pd.DataFrame
    seeds: int = 0
    planned: int = 0
    errors: np.ndarray = np.zeros(0)


class _Matching(NamedTuple):
    """Of a block, for a list of compounds."""

    features: pd.DataFrame  # those that match an ion
    channels: pd.DataFrame


def plan_filling(
    job: Job,
    linked: Blocks,
    fraction: np.ndarray,
    fewest: np.ndarray,
    seeding: Seeding | None,
    compounds: pd.DataFrame | None,
    is_filling: bool,
) -> FillPlan:
    """A feature is sought in a fraction if `fewest[fraction]` of its runs have a value or a seed.

    Unless the job `is_filling`, that holds only for the features that match the listed `compounds`.
    """
    windows = _search_windows(linked.model) if linked.model else None
    shared = job.engine.share(seeding if windows else None), job.engine.share(compounds)
    work = partial(_survey_block, linked, fraction, fewest, *shared, windows, is_filling)
    listed, matching = zip(*job.engine.map("Listing gaps", work, linked.numbers, on_driver=linked.on_driver))
    first_ids = job.recorded["next_feature_id"] + np.cumsum([0, *(it.planned for it in listed)])
    job.recorded["next_feature_id"] = int(first_ids[-1])
    targets = pd.concat([_numbered(it.targets, first) for it, first in zip(listed, first_ids)], ignore_index=True)
    scale, count = None, sum(it.seeds for it in listed)
    if seeding and windows and count:
        errors = np.concatenate([it.errors for it in listed])
        scale = MassScale.of(errors, seeding.widest)
        targets.loc[targets["is_planned"], "mz"] *= scale.factor
        targets["mz_tolerance"] = np.where(targets["is_planned"], scale.tolerance.at(targets["mz"].to_numpy()), np.nan)
    targets = targets.assign(is_gap=is_filling, is_listed=False)
    if compounds is not None:
        targets = _with_listed(job, linked, targets, compounds, matching, len(fewest))
    write_frame(job.draft.scratch("fill-targets"), targets)
    return FillPlan(job.draft, fraction, windows, scale, count, dict(zip(linked.numbers, first_ids.tolist())))


def _with_listed(
    job: Job, linked: Blocks, targets: pd.DataFrame, ions: pd.DataFrame, blocks: Sequence[_Matching], fractions: int
) -> pd.DataFrame:
    """This is for the driver, because an ion may match features of two blocks, or lie in a block that has none."""
    features, channels = (pd.concat([it for it in frames if len(it)] or frames[:1]) for frames in zip(*blocks))
    targets, ions = listed_targets(ions, features, targets, fractions)
    new = planned_features(ions, channels.drop_duplicates())
    if new.empty:
        return targets
    numbers, first_id = np.sort(linked.numbers), job.recorded["next_feature_id"]
    block = numbers[np.minimum(np.searchsorted(numbers, linked.blocks.of(new["mz"].to_numpy())), len(numbers) - 1)]
    new = new.assign(feature_id=new["feature_id"] + first_id, block=block, is_planned=True, is_listed=True)
    job.recorded["next_feature_id"] = first_id + len(new)
    both = pd.concat([it for it in (targets, in_each_fraction(new, fractions)) if len(it)], ignore_index=True)
    return both.reindex(columns=targets.columns.union(both.columns, sort=False))


def _search_windows(model: LinkModel) -> tuple[Tolerance, float]:
    """Narrower than for links, because m/z and time are nearly all the evidence that a weak signal has."""
    mz, rt = model.windows
    mz_reach, rt_reach = (
        _SEARCH_SCALES * max(it.scale, it.wide_scale) for it in map(model.error_distribution, (MZ, RT))
    )
    mz = model.mz_tolerance or min(Tolerance(mz_reach, "ppm"), mz, key=lambda it: it.at(REFERENCE_MZ))
    return mz, min(rt_reach, rt)


def _numbered(frame: pd.DataFrame, first_id: int) -> pd.DataFrame:
    return frame.assign(
        feature_id=frame["feature_id"].mask(frame["feature_id"] < 0, first_id - 1 - frame["feature_id"])
    )


def _survey_block(
    linked: Blocks,
    fraction: np.ndarray,
    fewest: np.ndarray,
    seeding: Shared[Seeding | None],
    compounds: Shared[pd.DataFrame | None],
    windows: tuple[Tolerance, float] | None,
    is_filling: bool,
    block: int,
) -> tuple[_Listed, _Matching | None]:
    rows = linked.rows(block)
    start, end = rows.reindex(columns=["rt_start", "rt_end"]).to_numpy(float).T
    shape = rows.assign(front=rows["rt"] - start, tail=end - rows["rt"]).reindex(columns=SHAPE).astype(float)
    consensus = consensus_of(rows)
    features = consensus.reindex(columns=_PLACE).join(shape.groupby(rows["feature_id"]).median())
    listed = _list_block(linked, fraction, fewest, seeding, windows, block, rows, features)
    if compounds.value is None:
        return listed, None
    features = features.join(consensus[["n_runs", "intensity"]]).reset_index().assign(block=block)
    named = match_ions(compounds.value, features)["feature_id"]
    if not is_filling:
        listed = listed._replace(targets=listed.targets[listed.targets["feature_id"].isin(named)])
    channels = features[["polarity", "faims_cv"]].drop_duplicates()
    return listed, _Matching(features[features["feature_id"].isin(named)], channels)


def _list_block(
    linked: Blocks,
    fraction: np.ndarray,
    fewest: np.ndarray,
    seeding: Shared[Seeding | None],
    windows: tuple[Tolerance, float] | None,
    block: int,
    rows: pd.DataFrame,
    features: pd.DataFrame,
) -> _Listed:
    def often_enough(values: pd.DataFrame) -> pd.DataFrame:
        counts = values.assign(fraction=fraction[values["run"].to_numpy(int)]).groupby(_KEY, as_index=False).size()
        return counts.loc[counts["size"] >= fewest[counts["fraction"]], _KEY].assign(block=block)

    values = rows[["feature_id", "run"]]
    if not (seeding.value and windows):
        return _Listed(often_enough(values).join(features, on="feature_id").assign(is_planned=False))
    known = seeding.value.known(block, rows)
    # A seed of a run that is read again returns to its id, even if its consensus feature has no other value.
    stored = linked.earlier_features(block)
    places = features if stored is None else pd.concat([features, stored[~stored.index.isin(features.index)]])
    seeds = _placed(known, seeding.value, places, values, windows).assign(block=block)
    write_frame(linked.draft.scratch(f"seeds-{block}"), seeds.join(features[SHAPE], on="feature_id"))
    write_frame(linked.draft.scratch(f"claimed-{block}"), known.ions[["feature_id"]])

    targets = often_enough(pd.concat([values, seeds[["feature_id", "run"]]]))
    new = seeds[~seeds["feature_id"].isin(features.index)]
    new = new.assign(fraction=fraction[new["run"].to_numpy(int)], rt=new["rt_aligned"]).groupby(_KEY)[_PLACE]
    is_planned = ~targets["feature_id"].isin(features.index)
    planned = targets[is_planned].join(new.quantile(0.5, interpolation="lower"), on=_KEY).assign(is_planned=True)
    targets = targets[~is_planned].join(features, on="feature_id").assign(is_planned=False)
    targets = pd.concat([targets, planned], ignore_index=True) if len(planned) else targets
    errors = known.errors[:: 1 + len(known.errors) // _ERRORS_OF_A_BLOCK]
    return _Listed(targets, len(seeds), -int(seeds["feature_id"].to_numpy().min(initial=0)), errors)


def _placed(
    known: Known,
    seeding: Seeding,
    features: pd.DataFrame,
    values: pd.DataFrame,
    windows: tuple[Tolerance, float],
) -> pd.DataFrame:
    """The seeds of the runs that are searched, each with a `feature_id` in which its run has no value."""
    seeds = known.seeds[known.seeds["run"].isin(list(seeding.warps))].reset_index(drop=True)
    rt, aligned = seeds["rt"].to_numpy(float), np.zeros(len(seeds))
    for run, own in seeds.groupby("run").indices.items():
        aligned[own] = seeding.warps[run].time(rt[own])
    seeds = seeds.assign(rt_aligned=aligned, feature_id=0)
    if len(seeds):
        fwhm = float(np.nan_to_num(features["fwhm"].quantile(0.5)))
        factor, tolerance = MassScale.of(known.errors, seeding.widest)
        reach = max(tolerance, windows[0], key=lambda it: it.at(REFERENCE_MZ)), windows[1]
        moved = seeds.assign(mz=factor * seeds["mz"])
        seeds["feature_id"] = place_seeds(moved, known.ions, features, values, reach, fwhm)
    seeds = seeds.drop_duplicates(["feature_id", "run"]).drop(columns="ion")
    held = pd.MultiIndex.from_frame(values[values["feature_id"].isin(seeds["feature_id"])])
    return seeds[~pd.MultiIndex.from_frame(seeds[["feature_id", "run"]]).isin(held)]
