"""The tables `ms2_spectra` and `ms2_reserves`, made once the MasterMap is written.

A spectrum names its value by the run, observed m/z and time, which no update or merge changes. Only that and its score
cross the shuffle; each m/z block then fetches the peaks of its winners.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import counted, some
from mslib.io.files.discover import InputFile
from mslib.mz import CHANNEL_COLUMNS
from mslib.params.ms2 import FIRST_ID_WITH_SPECTRA
from mslib.pipelines.cache import Outcome
from mslib.pipelines.mastermap.existing import ExistingMap
from mslib.pipelines.molecules.ms2_assign import ROWS_IN_A_GROUP, best, coinciding, spectra_path
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.schema import conform
from mslib.results.store import Draft, part_name, read_frame, read_frames, read_rows, write_parquet
from mslib.spark.shelf import Shared
from mslib.spark.shuffle import Layout

BEST, RESERVES = "ms2_spectra", "ms2_reserves"
_KEPT = 3  # spectra of a row, each from another run: the best, and those that stand in if its run is removed
_ROWS_IN_A_FILE = 5_000  # bounds a task's memory: 60 MB with 1,000 peaks in each
_FEW_ASSIGNED = 0.05  # of a study's spectra. Empirical: the studies in docs/ms2.md have a third or more
_VALUE = ["run", "feature_mz", "feature_rt"]
_RANKED = ["feature_mz", "feature_rt", "rt", "isotope", "score"]
_SOUGHT = ["ion_mz", "tolerance", "polarity", "faims_cv"]  # only a spectrum that has no feature yet needs these
_LAYOUT = Layout(
    "mz_block", dict.fromkeys(_RANKED + _SOUGHT, "float64") | dict.fromkeys(["run", "source", "place"], "int64")
)


class _Source(NamedTuple):
    """A file of spectra: a run's in the cache, or a part of an earlier result."""

    path: str
    run: str | None
    earlier: int | None = None


class _Plan(NamedTuple):
    runs: pd.Index  # in order of name; the shuffle has places in this
    sources: Sequence[_Source]
    names: Sequence[Mapping[str, str]]  # of each earlier result, as in ExistingMap
    blocks: Mapping[int, tuple[list[str], list[str]]]  # the paths of `mastermap` and `consensus`


def number_from_one(job: Job) -> None:
    """For before the features are linked."""
    job.recorded["next_feature_id"] = max(job.recorded.get("next_feature_id", 0), FIRST_ID_WITH_SPECTRA)


def write_spectra(job: Job, read: Mapping[str, Outcome[InputFile]], earlier: Sequence[ExistingMap] = ()) -> None:
    """From the runs that were `read` now, and from the runs of `earlier` results that stay."""
    counts = {run: it.summary["ms2"] for run, it in read.items() if "ms2" in it.summary}
    sources = [_Source(spectra_path(read[run].stem), run) for run, it in counts.items() if it["spectra"]]
    for number, it in enumerate(earlier):
        counts |= {it.names[run]: own for run, own in it.stored.manifest.get("ms2", {}).items() if run in it.names}
        tables = (table for table in (BEST, RESERVES) if table in it.stored.tables)
        sources += [_Source(path, None, number) for table in tables for path in it.stored.part_paths(table)]
    if not counts:
        return
    job.recorded["ms2"] = dict(sorted(counts.items()))
    written = job.draft.view()
    runs = written.read("runs", ["run", "status"]).query("status != 'failed'")["run"].sort_values()
    paths = zip(*map(written.block_paths, ("mastermap", "consensus")))
    plan = _Plan(pd.Index(runs), sources, [it.names for it in earlier], dict(zip(written.layers("mastermap"), paths)))
    with job.stage("ms2"):
        rows = _write_blocks(job, plan) if sources else 0
    _report(job, rows, counts)
    if unread := [run for run in runs if run not in counts]:
        is_news = bool(sources) and any("ms2" not in it.stored.manifest for it in earlier)  # so not on every night
        (job.warnings if is_news else job.summary).append(
            f"No MS2 spectra were read from {counted(len(unread), 'run')}, which joined without ms2.enabled: "
            f"{some(unread, 3)}. To have any of theirs, build a new result from all the runs."
        )
    if len(earlier) == 1 and (lost := _lost(job, earlier[0])):
        job.warnings.append(
            f"{counted(lost, 'feature')} lost the MS2 spectra that the result had kept. Other runs may have more, "
            "which only a new result from all the runs would find."
        )


def _write_blocks(job: Job, plan: _Plan) -> int:
    on_driver = fits_driver(len(plan.sources) + len(plan.blocks), "files of MS2 spectra and values read")
    spans = job.engine.map("Placing MS2 spectra", _span, [it[0] for it in plan.blocks.values()], on_driver=on_driver)
    shared = job.engine.share(plan)
    rows = job.engine.by_block(
        "Choosing MS2 spectra",
        partial(_split, shared, job.engine.share(np.array(spans))),
        list(range(len(plan.sources))),
        partial(_choose, job.draft, shared),
        layout=_LAYOUT,
        blocks=len(plan.blocks),
        on_driver=on_driver,
    )
    return sum(rows.values())


def _span(paths: list[str]) -> tuple[float, float]:
    mz = read_frames(paths, ["mz_observed"])["mz_observed"]
    return mz.min(), mz.max()


def _split(shared: Shared[_Plan], spans: Shared[np.ndarray], number: int) -> Iterator[tuple[int, pd.DataFrame]]:
    """The observed m/z of neighbouring blocks overlap, so a spectrum may go to both."""
    plan = shared.value
    source = plan.sources[number]
    if source.earlier is None:
        rows = read_frame(source.path, _RANKED + _SOUGHT).assign(run=plan.runs.get_loc(source.run))
    else:
        rows = read_frame(source.path, [*_RANKED, "run"])
        rows["run"] = plan.runs.get_indexer(rows["run"].map(plan.names[source.earlier]))
    rows = rows.assign(source=number, place=np.arange(len(rows))).reindex(columns=list(_LAYOUT.columns))
    rows = rows[rows["run"] >= 0]
    mz, reach = rows["feature_mz"].fillna(rows["ion_mz"]).to_numpy(), rows["tolerance"].fillna(0).to_numpy()
    for block, (low, high) in zip(plan.blocks, spans.value):
        if (inside := (mz + reach >= low) & (mz - reach <= high)).any():
            yield block, rows[inside]


def _choose(draft: Draft, shared: Shared[_Plan], block: int, spectra: pd.DataFrame) -> int:
    """Write the block's part of both tables. Returns how many of its features have a spectrum."""
    plan, spectra = shared.value, spectra.reindex(columns=list(_LAYOUT.columns))
    values, has_value = _values(plan, block), spectra["feature_mz"].notna()
    matched = spectra[has_value].merge(values.drop_duplicates(_VALUE)[[*_VALUE, "feature_id"]], on=_VALUE)
    matched = pd.concat([matched, *_of_filled(spectra[~has_value], values[values["filled"]])], ignore_index=True)
    chosen = best(best(matched, ["feature_id", "run"]), ["feature_id"], _KEPT).sort_values("feature_id", kind="stable")
    is_reserve = chosen["feature_id"].duplicated()
    for table, rows in ((BEST, chosen[~is_reserve]), (RESERVES, chosen[is_reserve])):
        for layer, start in enumerate(range(0, len(rows), _ROWS_IN_A_FILE)):
            whole = conform(table, _fetched(plan, rows.iloc[start : start + _ROWS_IN_A_FILE]))
            write_parquet(draft.path(part_name(table, block, layer)), whole, row_group_size=ROWS_IN_A_GROUP)
    return int((~is_reserve).sum())


def _values(plan: _Plan, block: int) -> pd.DataFrame:
    mastermap, consensus = plan.blocks[block]
    values = read_frames(mastermap, ["feature_id", "run", "mz_observed", "rt", "rt_start", "rt_end", "filled"])
    values = values.rename(columns={"mz_observed": "feature_mz", "rt": "feature_rt"})
    channels = read_frames(consensus).set_index("feature_id").reindex(columns=CHANNEL_COLUMNS)
    values = values.assign(run=plan.runs.get_indexer(values["run"])).join(channels, "feature_id")
    return values.sort_values(["filled", "feature_id"])


def _of_filled(spectra: pd.DataFrame, filled: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """The spectra that have no detected feature, where gap filling has integrated their precursor."""
    places = filled.groupby("run").indices
    for run, own in spectra[spectra["run"].isin(places)].groupby("run"):
        values = filled.iloc[places[run]]
        if len(pairs := coinciding(own, values.assign(mz=values["feature_mz"]))):
            found = values.iloc[pairs["feature"]][["feature_id", "feature_mz", "feature_rt"]]
            yield own.iloc[pairs["spectrum"]].assign(**{name: it.to_numpy() for name, it in found.items()})


def _fetched(plan: _Plan, chosen: pd.DataFrame) -> pd.DataFrame:
    """The same rows, with all that their sources have of them."""
    pieces = [
        read_rows(plan.sources[source].path, own["place"].to_numpy()).set_index(own.index)
        for source, own in chosen.groupby("source")
    ]
    known = {name: chosen[name] for name in ("feature_id", "feature_mz", "feature_rt")}
    return pd.concat(pieces).loc[chosen.index].assign(run=plan.runs[chosen["run"]], **known)


def _lost(job: Job, earlier: ExistingMap) -> int:
    """How many features of an updated result had no more room for reserves, and now have no spectrum at all."""
    written, stored = job.draft.view(), earlier.stored
    if RESERVES not in stored.tables or stored.manifest["ms2"].keys() <= earlier.names.keys():
        return 0
    reserves = stored.read(RESERVES, ["feature_id"])["feature_id"].value_counts()
    full = reserves.index[reserves == _KEPT - 1].intersection(written.read("consensus", ["feature_id"])["feature_id"])
    return len(full.difference(written.read(BEST, ["feature_id"])["feature_id"] if BEST in written.tables else []))


def _report(job: Job, rows: int, counts: Mapping[str, Mapping[str, int]]) -> None:
    spectra, assigned = (sum(it[name] for it in counts.values()) for name in ("spectra", "assigned"))
    if not spectra:
        return
    job.summary.append(
        f"There is an MS2 spectrum for {counted(rows, 'consensus feature')}. Of the runs' {spectra:,} spectra, "
        f"{assigned:,} belong to a detected feature."
    )
    if assigned < _FEW_ASSIGNED * spectra:
        job.warnings.append(
            "Hardly any MS2 spectrum belongs to a feature. The runs may be DIA, or have selected mostly background; "
            "if their precursors are poorly calibrated, raise ms2.mz_tolerance."
        )
