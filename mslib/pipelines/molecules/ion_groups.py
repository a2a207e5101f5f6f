"""The stage that adds `ion_group`, `adduct` and `neutral_mass` to `consensus`, after its blocks are written."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy.sparse import csr_matrix

from mslib.align.ion_groups.assemble import NO_GROUPS, Grouping, group_ions
from mslib.align.ion_groups.pairs import Ions, Windows
from mslib.align.link.consensus import is_measured
from mslib.io.samples.design import Design
from mslib.params.base import Tolerance
from mslib.params.groups import GroupsParams
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult, read_parquet, read_schema

PANEL_RUNS = 100  # whose values are compared. They give a correlation to about 0.1
_VALUE_COLUMNS = ("feature_id", "run", "rt", "intensity_normalized", "filled", "seeded", "fwhm", "rt_start", "rt_end")
_LEAST_WINDOW = 15e-6, 0.004  # relative and in Da. Strong and weak ions differ in bias, which linking does not see
_UNIT_RESOLUTION = 0.1  # Da at `_TYPICAL_MZ`; in a wider window, every nominal mass difference fits
_TYPICAL_MZ = 300.0
_NARROWEST_GUESS = 8.0  # seconds of peak width; a usual one in UHPLC, with some room
_WINDOW_WIDTHS = 1.5  # peak widths, within which consensus times are compared
_SIGNS = {"positive": 1, "negative": -1}


def add_ion_groups(job: Job, sheet: pd.DataFrame, params: GroupsParams) -> None:
    """The driver holds `consensus`, and the values of at most `PANEL_RUNS` runs."""
    job.estimated.pop("groups", None)  # an update starts from the earlier estimates
    if not params.enabled:
        return
    with job.stage("groups"):
        written = job.draft.view()
        blocks = dict(zip(written.layers("consensus"), written.parts("consensus")))
        consensus = pd.concat([it for it in blocks.values() if len(it)] or blocks.values()).set_index("feature_id")
        relative, absolute = _mz_window(job.estimated, params.mz_tolerance)
        grouping, ids = NO_GROUPS, consensus.index[:0]
        if max(absolute, relative * _TYPICAL_MZ) > _UNIT_RESOLUTION:
            job.summary.append("Ions were not grouped, because the masses are too coarse to tell adducts from chance.")
        else:
            if ions := _ions(job, written, consensus, sheet):
                windows = Windows(relative, absolute, _WINDOW_WIDTHS * ions.rows["width"].quantile(0.75))
                grouping, ids = _in_best_polarity(job, ions, windows, params), ions.rows.index
            _sum_up(job, grouping, len(consensus), params.max_chance)
        members = grouping.members.set_axis(ids[grouping.members.index]).astype({"adduct": object})
        groups = pd.Series(ids[members["main"]], members.index)
        for number, block in blocks.items():
            own = members.reindex(block["feature_id"])
            columns = {name: own[name].to_numpy() for name in ("adduct", "neutral_mass")}
            group = block["feature_id"].map(groups).fillna(block["feature_id"]).astype(np.int64)
            job.draft.write("consensus", block.assign(ion_group=group, **columns), number)


def _mz_window(estimated: Mapping[str, Any], given: Tolerance | None) -> tuple[float, float]:
    if given:
        return given.relative, given.absolute
    linking = Tolerance.parse(estimated.get("link", {}).get("mz_tolerance") or "1ppm")
    grid = (estimated.get("detect", {}).get("mz_grid_ppm") or 0) * 1e-6
    return max(_LEAST_WINDOW[0], linking.relative, 3 * grid), max(_LEAST_WINDOW[1], linking.absolute)


def _width_from_linking(estimated: Mapping[str, Any]) -> float:
    """For feature lists without widths. On real runs, the tolerance of linking is about two peak widths."""
    link = estimated.get("link", {})
    return max(_NARROWEST_GUESS, link.get("rt_tolerance", 0) / 2 if link.get("links") else 0)


def _ions(job: Job, written: StoredResult, consensus: pd.DataFrame, sheet: pd.DataFrame) -> Ions | None:
    """The features that were detected in the panel. Runs are drawn by name, so that the panel changes slowly."""
    runs = written.read("runs", ["run", "status"]).query("status != 'failed'")["run"]
    panel = sorted(runs, key=lambda it: hashlib.sha256(it.encode()).digest())[:PANEL_RUNS]
    on_driver = fits_driver(consensus["n_runs"].sum(), "stored values summarised")
    read = partial(_panel_values, panel)
    parts = job.engine.map("Comparing ions", read, written.block_paths("mastermap"), on_driver=on_driver)
    values = pd.DataFrame({name: np.concatenate([it[name] for it in parts]) for name in parts[0]})
    if values.empty:
        return None
    values["fraction"] = pd.Series(Design(sheet).fraction_place, sheet["run"])[panel].to_numpy()[values["run"]]
    seen = values.groupby("feature_id")[["width", "fraction", "intensity"]].median()
    rows = consensus.reindex(columns=["mz", "rt", "charge", "polarity", "faims_cv"]).join(seen, how="inner")
    usual = rows["width"].median() if rows["width"].notna().any() else _width_from_linking(job.estimated)
    rows = rows.astype(float).fillna({"polarity": 0, "faims_cv": 0, "width": usual})
    rows = rows.sort_values(["mz", "rt", "intensity"])  # so that ties do not depend on the blocks
    cells, shape = (rows.index.get_indexer(values["feature_id"]), values["run"]), (len(rows), len(panel))
    return Ions(rows, csr_matrix((values["rt"], cells), shape), csr_matrix((values["intensity"], cells), shape))


def _panel_values(panel: Sequence[str], paths: Sequence[str]) -> dict[str, np.ndarray]:
    """Of one block. A gap-filled value was sought at a predicted time, so it is no evidence of co-elution."""
    names, held = pa.array(panel, pa.string()), read_schema(paths[0]).names
    layers = (read_parquet(path, [it for it in _VALUE_COLUMNS if it in held]) for path in paths)
    rows = pa.concat_tables(it.filter(pc.is_in(it["run"], names)) for it in layers).to_pandas(use_threads=False)
    rows = rows[is_measured(rows) & (rows["intensity_normalized"] > 0)].reindex(columns=_VALUE_COLUMNS)
    width = rows["fwhm"].fillna((rows["rt_end"] - rows["rt_start"]) / 2)
    return {
        "feature_id": rows["feature_id"].to_numpy(np.int64),
        "run": pd.Index(panel).get_indexer(rows["run"]).astype(np.int16),
        "rt": rows["rt"].to_numpy(np.float32),
        "intensity": rows["intensity_normalized"].to_numpy(np.float32),
        "width": width.where(width > 0).to_numpy(np.float32),
    }


def _in_best_polarity(job: Job, ions: Ions, windows: Windows, params: GroupsParams) -> Grouping:
    stated = ions.rows["polarity"]
    tried = [params.polarity] if params.polarity else list(_SIGNS) if (stated == 0).any() else ["positive"]

    def grouped(polarity: str) -> Grouping:
        rows = ions.rows.assign(polarity=stated.replace(0, _SIGNS[polarity]).astype(int))
        return group_ions(Ions(rows, ions.apexes, ions.intensities), params.forms(), windows, params.max_chance)

    best, grouping = max(((it, grouped(it)) for it in tried), key=lambda it: len(it[1].members))
    if len(tried) > 1 and len(grouping.members):
        job.summary.append(
            f"Some inputs state no polarity. Their ions fit {best} mode better; if that is wrong, set groups.polarity."
        )
    return grouping


def _sum_up(job: Job, grouping: Grouping, features: int, max_chance: float) -> None:
    rows, groups = len(grouping.members), grouping.members["main"].nunique()
    if not rows:
        job.summary.append(f"No ions could be grouped at a chance rate of at most {max_chance:.1%}.")
        return
    job.estimated["groups"] = {
        "chance_rate": grouping.chance_rate,
        "grouped_share": rows / features,
        "mz_scatter_ppm": grouping.mz_scatter_ppm,
        "rt_scatter": grouping.rt_scatter,
    }
    job.summary.append(
        f"{rows:,} consensus features ({rows / features:.0%}) are in {groups:,} ion groups. Shifted masses put the "
        f"chance rate at {grouping.chance_rate:.1%}."
    )
