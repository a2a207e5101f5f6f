"""The stage that links features into rows, by m/z block.

The blocks follow from the data alone, so the driver and the executors make the same rows. Links are graded in this
pass; they are cut and the rows are numbered when a block is read back, once the whole study's error rate is known.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib.align.blocks import Blocks, plan_blocks
from mslib.align.link import Guide, in_linking_order, learn_model, link
from mslib.align.link_error import GRADES, UNLINKED, q_values
from mslib.align.link_model import LinkModel
from mslib.align.link_score import MZ, RT
from mslib.params.mastermap import LinkParams
from mslib.spark.alignment import Alignment, Leaf
from mslib.spark.job import Job
from mslib.spark.pieces import as_table
from mslib.spark.store import Draft, read_frame, write_frame

_TRIAL_RUNS, _TRIAL_FEATURES = 16, 50_000
_TRIAL_STRIPE = 4.0  # Da
_SMALL_BLOCK, _ENOUGH_BLOCKS = 80_000, 32  # a small study is divided too, so that several cores have work
_FEATURES_IN_A_TASK = 250_000


class Source(NamedTuple):
    """`load` gives the columns (arrays or single values) that `align.link` takes, less leaf and family, and `place`:
    the m/z by which a feature goes to a block, which the features of one existing row share."""

    load: Callable[[], dict[str, Any]]
    leaf: int
    runs: Sequence[int]  # those that it may hold


class _Counts(NamedTuple):
    links: np.ndarray  # by grade
    decoys: np.ndarray
    new_rows: int
    best_links: np.ndarray  # the new rows by their best grade: below the cut, nothing of a row remains


@dataclass(frozen=True)
class Linked:
    """Reads back the blocks; small and picklable."""

    draft: Draft
    blocks: Blocks
    model: LinkModel
    q: np.ndarray  # by grade
    lowest_grade: int
    first_ids: dict[int, int]  # for each block that has features
    on_driver: bool

    def rows(self, block: int) -> pd.DataFrame:
        """A block's features with feature_id and link_q, and `cut_from`: the feature of a rejected link, or -1."""
        rows = read_frame(self.draft.scratch(f"links-{block}"))
        row, grade, frozen = (rows[name].to_numpy() for name in ("row", "grade", "frozen"))
        cut = (grade != UNLINKED) & (grade < self.lowest_grade)
        label = np.where(cut, len(rows) + np.arange(len(rows)), row)
        size = np.bincount(label, minlength=2 * len(rows))
        ids = np.full(len(size), -1)
        ids[label[frozen]] = rows["group"].to_numpy()[frozen]
        new = np.flatnonzero((size > 0) & (ids < 0))
        by_mz = np.argsort(np.bincount(label, rows["mz"], len(size))[new] / size[new], kind="stable")
        ids[new[by_mz]] = self.first_ids[block] + np.arange(len(new))
        link_q = np.where((grade != UNLINKED) & (size[label] > 1), self.q[grade], np.nan)
        if frozen.any():  # a lone earlier feature that has found partners shares the best of their links
            partners = pd.Series(link_q).groupby(label).transform("min")
            link_q = np.where(frozen, rows["link_q"].fillna(partners) if "link_q" in rows else partners, link_q)
        filled = rows["filled"].to_numpy()
        rows = rows.drop(columns=["row", "grade", "frozen", "group"]).assign(
            feature_id=ids[label], link_q=np.where(filled, np.nan, link_q), cut_from=np.where(cut, ids[row], -1)
        )
        # A filled value means nothing without a detected feature in its row.
        return rows[np.bincount(label, ~filled)[label] > 0].reset_index(drop=True) if filled.any() else rows


def link_blocks(
    job: Job, leaves: Sequence[Leaf], alignment: Alignment, sources: Sequence[Source], params: LinkParams, first_id: int
) -> Linked:
    """At least one leaf must have features."""
    guide, slots = _guide(leaves, alignment, 1 + max(max(source.runs) for source in sources))
    placed = [(source, slots[source.leaf], alignment.families[source.leaf]) for source in sources]
    counts = [leaf.summary["features"] for leaf in leaves]
    on_driver = sum(counts) <= params.driver_features
    sample = _sample(job, placed, sum(counts) / sum(leaf.runs for leaf in leaves), on_driver)
    model = learn_model(sample, guide, (alignment.mz_spread, alignment.rt_spread, alignment.charge_agreement), params)
    quantiles = [leaf.summary["mz_quantiles"] for leaf in leaves if leaf.summary["features"]]
    size = min(params.block_features, max(_SMALL_BLOCK, sum(counts) // _ENOUGH_BLOCKS))
    blocks = plan_blocks(quantiles, [count for count in counts if count], size, model.windows[0])
    found = job.engine.by_block(
        "Linking",
        partial(_split, blocks),
        placed,
        partial(_link_block, job.draft, blocks, guide, model),
        blocks=len(blocks),
        per_task=max(1, _FEATURES_IN_A_TASK * len(sources) // sum(counts)),
        on_driver=on_driver,
        threaded=True,
    )
    counted = {block: it for block, it in found.items() if it}
    links = np.sum([it.links for it in counted.values()], axis=0)
    q = q_values(links, np.sum([it.decoys for it in counted.values()], axis=0))
    lowest = int((q > params.max_q).sum())
    sizes = [it.new_rows + it.links[:lowest].sum() - it.best_links[:lowest].sum() for it in counted.values()]
    first_ids = dict(zip(counted, (first_id + np.cumsum([0, *sizes])).tolist()))
    _report(job, model, links, q, lowest, "new links" if first_id else "links")
    return Linked(job.draft, blocks, model, q, lowest, first_ids, on_driver)


def _guide(leaves: Sequence[Leaf], alignment: Alignment, runs: int) -> tuple[Guide, list[int]]:
    below, joins = {name: [name] for name in range(len(leaves))}, []
    for join in alignment.joins:
        left, right = below.pop(join.left), below.pop(join.right)
        joins.append((left[0], right[0]))
        left += right
        below[min(join.left, join.right)] = left
    slots = np.argsort(below[0])
    leaf_runs = np.array([leaves[name].runs for name in below[0]])
    return Guide(leaf_runs, slots[np.array(joins, np.int64)], runs), slots.tolist()


_Placed = tuple[Source, int, int]


def _load(placed: _Placed) -> pd.DataFrame:
    source, slot, family = placed
    columns: dict[str, Any] = source.load() | {"leaf": np.int32(slot), "family": np.int32(family)}
    order = np.argsort(columns["place"], kind="stable")
    return pd.DataFrame(
        {name: it[order] if np.ndim(it) else np.full(len(order), it) for name, it in columns.items()}, copy=False
    )


def _sample(job: Job, placed: Sequence[_Placed], features_per_run: float, on_driver: bool) -> pd.DataFrame:
    """Stripes of m/z from pairs of neighbouring runs all along the tree."""
    runs = list(dict.fromkeys(run for source, _, _ in sorted(placed, key=lambda it: it[1]) for run in source.runs))
    firsts = np.linspace(0, max(len(runs) - 2, 0), _TRIAL_RUNS // 2).astype(int)
    chosen = set(runs if len(runs) <= _TRIAL_RUNS else [runs[first + step] for first in firsts for step in (0, 1)])
    items = [it for it in placed if not chosen.isdisjoint(it[0].runs)]
    every = int(np.ceil(len(chosen) * features_per_run / _TRIAL_FEATURES))
    work = partial(_sample_of, sorted(chosen), every)
    frames = job.engine.map("Learning tolerances", work, items, on_driver=on_driver or len(items) <= _TRIAL_RUNS)
    if sum(map(len, frames)) < _TRIAL_FEATURES / 50 and every > 1:  # a narrow range of m/z fell between the stripes
        frames = [_sample_of(sorted(chosen), 1, it).head(_TRIAL_FEATURES) for it in items]
    return pd.concat([frame for frame in frames if len(frame)], ignore_index=True)


def _sample_of(runs: list[int], every: int, placed: _Placed) -> pd.DataFrame:
    features = _load(placed)
    stripe = (features["place"].to_numpy() / _TRIAL_STRIPE).astype(np.int64)
    return features[(stripe % every == 0) & features["run"].isin(runs)]


def _split(blocks: Blocks, placed: _Placed) -> Iterator[tuple[int, pa.Table]]:
    features = as_table(_load(placed))  # slicing a table is many times cheaper, and there is a slice for every block
    return ((block, features[inside]) for block, inside in blocks.with_zones(features["place"].to_numpy()))


def _link_block(
    draft: Draft, blocks: Blocks, guide: Guide, model: LinkModel, block: int, features: pd.DataFrame
) -> _Counts | None:
    features = _own_features(blocks, guide, model, block, in_linking_order(features))
    if features.empty:
        return None
    row, grade, decoys = link(features, guide, model)
    kept = features.drop(columns=["place", "leaf", "family"]).assign(row=row, grade=grade.astype(np.int16))
    write_frame(draft.scratch(f"links-{block}"), kept)
    is_new = np.bincount(row, features["frozen"]) == 0
    best = pd.Series(grade).groupby(row).max().to_numpy()[is_new]
    links, best_links = (np.bincount(it[it != UNLINKED], minlength=GRADES) for it in (grade, best))
    return _Counts(links, decoys, int(is_new.sum()), best_links)


def _own_features(blocks: Blocks, guide: Guide, model: LinkModel, block: int, features: pd.DataFrame) -> pd.DataFrame:
    """Both neighbours link a border's zone by itself and get the same rows; each row goes to the side of its centre."""
    place = features["place"].to_numpy()
    is_own = np.ones(len(features), bool)
    for border in {block - 1, block} & set(range(len(blocks) - 1)):
        zone = np.flatnonzero(blocks.in_zone(border, place))
        if len(zone):
            row = link(features.iloc[zone], guide, model, graded=False).row
            centre = np.bincount(row, place[zone]) / np.bincount(row)
            is_own[zone] = (centre[row] < blocks.borders[border]) == (border == block)
    return features if is_own.all() else features[is_own].reset_index(drop=True)


def _report(job: Job, model: LinkModel, links: np.ndarray, q: np.ndarray, lowest: int, what: str) -> None:
    mz_window, rt_window = model.windows
    kept, cut = int(links[lowest:].sum()), int(links[:lowest].sum())
    wrong = float(q[lowest]) if kept else 0.0
    job.estimated["link"] = {
        "mz_scatter_ppm": model.scatter(MZ).scale,
        "rt_scatter": model.scatter(RT).scale,
        "mz_tolerance": str(mz_window),
        "rt_tolerance": rt_window,
        "charge_agreement": model.charge_agreement,
        "links": kept,
        "links_cut": cut,
        "wrong_share": wrong,
    }
    if kept + cut:
        share = f"{wrong:.2%}" if wrong >= 1e-4 else "0.01% or less"
        job.summary.append(
            f"{kept:,} {what} within {mz_window} and {rt_window:.0f} s, an estimated {share} of them wrong"
            + (f"; {cut:,} less certain ones were cut." if cut else ".")
        )
    if cut > 0.2 * (kept + cut):
        job.warnings.append(
            "Many links were too uncertain to keep. --set link.max_q=0.05 accepts more, and more errors."
        )
