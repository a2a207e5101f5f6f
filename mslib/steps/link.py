"""Links the features of aligned runs into consensus features (the rows of the matrix), by m/z block.

The blocks follow from the data alone, so the rows are the same wherever they are made. Links are scored block by
block. They are cut, and the rows are numbered, once each run's error rates are known from all blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.align.link.fdr import LINK_COLUMNS, ErrorRates, LinkTally, estimate_error_rates
from mslib.align.link.frozen import representatives, within_reach
from mslib.align.link.linker import GuideTree, LinkModels, features_of_block, in_linking_order, learn_model, link
from mslib.align.mz_blocks import MzBlocks, plan_blocks, sample_from_quantiles
from mslib.align.rt.families import Alignment
from mslib.align.rt.warp import Warp
from mslib.mz import REFERENCE_MZ
from mslib.params.mastermap import LinkParams
from mslib.stats.sample_sum import WHOLE
from mslib.steps.align import Leaf

# The sample from which the error model is learnt; it bounds the driver's work.
TRIAL_RUNS, _TRIAL_FEATURES = 16, 50_000
_TRIAL_STRIPE = 4.0  # Da; the sample takes whole stripes of m/z, so that features keep their partners
_SMALL_BLOCK, _ENOUGH_BLOCKS = 80_000, 32  # a small cohort is divided too, so that several cores have work
_WEIGHT_OF_EXISTING = 1.5  # a feature of an existing MasterMap brings more columns, and so takes more memory
_OVERLAP_TOLERANCES = 3  # a row spans up to two tolerances, and its rivals one more
_TOO_FEW_FOR_A_TRIAL = 1000  # features

# What a feature may bring to its block, by type. A run or an existing MasterMap has only some of them.
LINKED_COLUMNS = {
    **dict.fromkeys(["run", "leaf", "family", "charge", "n_centroids", "home"], "int32"),
    **dict.fromkeys(["mz", "mz_observed", "partition_mz", "rt", "rt_aligned", "rt_start", "rt_end"], "float64"),
    **dict.fromkeys(["intensity", "intensity_normalized", "faims_cv", "link_q", "link_pep"], "float64"),
    **dict.fromkeys(["fwhm", "isotope_ratio", "heavy_factor", "mz_error", "quality", "weight"], "float32"),
    **dict.fromkeys(["frozen", "filled", "seeded", "saturated"], "bool"),
    "group": "int64",
    "polarity": "int8",
}


class FeatureSource(NamedTuple):
    """The features of a run, or of one part of an existing MasterMap.

    `load` gives the columns that the linker takes, as arrays or single values, except `leaf` and `family`. It adds
    `partition_mz`, which decides a feature's block and is the same for all features of an existing consensus feature.
    """

    load: Callable[..., dict[str, Any]]
    leaf: int
    runs: Sequence[int]  # those that it may hold


class Placed(NamedTuple):
    """A source with its position in the guide tree, and its family of aligned runs."""

    source: FeatureSource
    slot: int
    family: int

    def columns(self) -> dict[str, np.ndarray]:
        """In order of `partition_mz`."""
        columns: dict[str, Any] = self.source.load() | {"leaf": np.int32(self.slot), "family": np.int32(self.family)}
        order = np.argsort(columns["partition_mz"], kind="stable")
        return {name: it[order] if np.ndim(it) else np.full(len(order), it) for name, it in columns.items()}


class Trial(NamedTuple):
    """The sources from which the error model is learnt, where those are not all."""

    sources: Sequence[FeatureSource]
    features_per_run: float


class ScoredBlock(NamedTuple):
    rows: pd.DataFrame  # the features, with LINK_COLUMNS
    counts: pd.DataFrame  # the histograms of the scores of links and decoys


MapSources = Callable[[Callable[[Placed], pd.DataFrame], Sequence[Placed]], list[pd.DataFrame]]


@dataclass(frozen=True)
class LinkPlan:
    """All that a task needs to link a block."""

    blocks: MzBlocks
    guide: GuideTree
    models: LinkModels
    families: int
    fractions: np.ndarray  # the place of each run's fraction

    def split(self, placed: Placed) -> Iterator[tuple[int, pa.Table]]:
        # Slicing a table is many times cheaper than slicing a data frame, and there is a slice for every block.
        columns = placed.columns()
        features = pa.table({name: pa.array(it, from_pandas=True) for name, it in columns.items()})
        return ((block, features[inside]) for block, inside in self.blocks.with_overlaps(columns["partition_mz"]))

    def link(self, block: int, features: pd.DataFrame) -> ScoredBlock | None:
        """None if the block has no new features of its own."""
        features = _with_fractions(features, self.fractions)
        features = features_of_block(self.blocks, self.guide, self.models, block, in_linking_order(features))
        features = within_reach(features, self.models.unaligned or self.models.aligned)
        if features["frozen"].all():
            return None
        links = link(features, self.guide, self.models)
        columns = {name: getattr(links, name).astype(np.int32) for name in LINK_COLUMNS if name != "family"}
        rows = features.drop(columns=["partition_mz", "leaf", "fraction"], errors="ignore").assign(**columns)
        if (frozen := rows["frozen"].to_numpy()).any():  # they are stored already, and needed only for their ids
            kept = np.union1d(np.flatnonzero(~frozen), representatives(features, links.row, self.models.aligned))
            rows = rows.iloc[kept].reset_index(drop=True)
            rows = rows.assign(
                **{name: np.unique(rows[name], return_inverse=True)[1] for name in ("row", "family_row")}
            )
        return ScoredBlock(rows, links.counts)

    def error_rates(self, counts: Iterable[pd.DataFrame], params: LinkParams) -> ErrorRates:
        return estimate_error_rates(counts, self.guide.runs, self.families, params)


def plan_links(
    leaves: Sequence[Leaf],
    alignment: Alignment,
    sources: Sequence[FeatureSource],
    params: LinkParams,
    map_sources: MapSources,
    fractions: np.ndarray,
    trial: Trial | None = None,
) -> tuple[LinkPlan, list[Placed]]:
    """Learn the error model from a sample, which `map_sources` loads. At least one leaf must have features."""
    guide, slots = _guide(leaves, alignment, 1 + max(max(source.runs) for source in sources))
    guide = guide._replace(fractions=int(fractions.max()) + 1)
    fractions = fractions + np.searchsorted(alignment.separate_fractions, fractions, "right")  # no longer neighbours
    # As published, the nearest feature is taken whatever the runs have in common.
    families = [0] * len(leaves) if params.method == "nearest" else alignment.families
    placed, tried = (
        [Placed(it, slots[it.leaf], families[it.leaf]) for it in own]
        for own in (sources, trial.sources if trial else ())
    )
    counts = [leaf.summary["features"] for leaf in leaves]
    per_run = trial.features_per_run if trial else sum(counts) / sum(leaf.runs for leaf in leaves)
    sample = _with_fractions(_sample(tried or placed, per_run, map_sources), fractions)
    model = learn_model(sample, guide, (alignment.mz_spread, alignment.rt_spread, alignment.charge_agreement), params)
    family_count = 1 + max(it.family for it in placed)
    models = LinkModels(model, model.unaligned(sample, *alignment.unaligned_spreads) if family_count > 1 else None)
    quantiles = [leaf.summary["mz_quantiles"] for leaf in leaves if leaf.summary["features"]]
    most = params.block_features / (_WEIGHT_OF_EXISTING if any(leaf.runs > 1 for leaf in leaves) else 1)
    size = min(int(most), max(_SMALL_BLOCK, sum(counts) // _ENOUGH_BLOCKS))
    window = max((it.windows[0] for it in models if it), key=lambda it: it.at(REFERENCE_MZ))
    sample_mz, weight = sample_from_quantiles(quantiles, [count for count in counts if count])
    blocks = plan_blocks(sample_mz, weight, size, lambda mz: _OVERLAP_TOLERANCES * window.at(mz))
    # Each part of an existing MasterMap would carry the list of all its runs to a task, which has no use for it.
    return LinkPlan(blocks, guide, models, family_count, fractions), [
        it._replace(source=it.source._replace(runs=())) for it in placed
    ]


def _with_fractions(features: pd.DataFrame, places: np.ndarray) -> pd.DataFrame:
    """The spare run numbers of stored values stand for any fraction."""
    if not places.any():
        return features
    return features.assign(fraction=np.append(places, WHOLE)[np.minimum(features["run"].to_numpy(), len(places))])


def warped_run(run: int, warp: Warp, features: Mapping[str, Any]) -> dict[str, Any]:
    """What `FeatureSource.load` gives for a new run."""
    columns = {name: np.asarray(features[name]) for name in features} | warp.corrections(features)
    return columns | {
        "partition_mz": columns["mz"],
        "run": np.int32(run),
        "group": -1,
        "frozen": False,
        "filled": False,
    }


def first_ids_of(tallies: Mapping[int, LinkTally], first_id: int = 0) -> dict[int, int]:
    """The first `feature_id` of each block. The blocks come in order of m/z."""
    return dict(zip(tallies, (first_id + np.cumsum([0, *(it.new_rows for it in tallies.values())])).tolist()))


def _guide(leaves: Sequence[Leaf], alignment: Alignment, runs: int) -> tuple[GuideTree, list[int]]:
    below, joins = {name: [name] for name in range(len(leaves))}, []
    for join in alignment.joins:
        left, right = below.pop(join.left), below.pop(join.right)
        joins.append((left[0], right[0]))
        left += right
        below[min(join.left, join.right)] = left
    slots = np.argsort(below[0])
    leaf_runs = np.array([leaves[name].runs for name in below[0]])
    return GuideTree(leaf_runs, slots[np.array(joins, np.int64)], runs), slots.tolist()


def _sample(placed: Sequence[Placed], features_per_run: float, map_sources: MapSources) -> pd.DataFrame:
    """Stripes of m/z from pairs of neighbouring runs all along the tree."""
    runs = list(dict.fromkeys(run for it in sorted(placed, key=lambda it: it.slot) for run in it.source.runs))
    firsts = np.linspace(0, max(len(runs) - 2, 0), TRIAL_RUNS // 2).astype(int)
    chosen = set(runs if len(runs) <= TRIAL_RUNS else [runs[first + step] for first in firsts for step in (0, 1)])
    items = [it for it in placed if not chosen.isdisjoint(it.source.runs)]
    every = int(np.ceil(len(chosen) * features_per_run / _TRIAL_FEATURES))
    frames = map_sources(partial(_sample_of, sorted(chosen), every), items)
    if sum(map(len, frames)) < _TOO_FEW_FOR_A_TRIAL and every > 1:  # a narrow range of m/z fell between the stripes
        frames = [it.head(_TRIAL_FEATURES) for it in map_sources(partial(_sample_of, sorted(chosen), 1), items)]
    return pd.concat([frame for frame in frames if len(frame)], ignore_index=True)


def _sample_of(runs: list[int], every: int, placed: Placed) -> pd.DataFrame:
    columns = placed.columns()
    stripe = (columns["partition_mz"] / _TRIAL_STRIPE).astype(np.int64)
    chosen = np.flatnonzero((stripe % every == 0) & np.isin(columns["run"], runs))
    return pd.DataFrame({name: it[chosen] for name, it in columns.items()}, copy=False)
