"""The list of `--compounds` in a job: where it comes from, its units and tolerances, and its internal standards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mslib.errors import InputError, UsageError
from mslib.io.compounds import CompoundList, read_compounds, without_repeats
from mslib.io.files import fs
from mslib.params.anchors import STANDARDS, Anchor, parse_anchors
from mslib.params.base import Tolerance
from mslib.params.compounds import CompoundParams
from mslib.results.store import StoredResult
from mslib.spark.columns import is_frame
from mslib.spark.shelf import Shared

if TYPE_CHECKING:
    from mslib.pipelines.runner import Job

TABLE = "compound_list"
# The constants are empirical.
_MIN_PPM = 15.0  # instruments are commonly some ppm off, and more at low m/z; so are lists of measured values
_SPREADS = 4  # of the m/z differences between aligned runs, as in the alignment's own windows
_EARLIEST_SHARE = 0.05  # of a run; it is within the void time, so a list that ends before it is not in seconds


def given_list(source: Any) -> CompoundList | None:
    """From a path, or a Spark or pandas DataFrame."""
    if source is None:
        return None
    if is_frame(source):
        return read_compounds(source if isinstance(source, pd.DataFrame) else source.toPandas())
    return read_compounds(fs.absolute(source))


def stored_list(results: Sequence[StoredResult]) -> CompoundList | None:
    """The entries of all that have a list."""
    try:
        lists = [it.read(TABLE) for it in results if TABLE in it.tables]
    except InputError as error:
        raise UsageError(f"{error}. Give the list again with --add --compounds.") from None
    if not lists:
        return None
    ions = pd.concat([it.assign(entry=it["entry"] * len(lists) + at) for at, it in enumerate(lists)])
    return CompoundList(without_repeats(ions), "the stored list")


def inherited_list(job: Job, results: Sequence[StoredResult]) -> pd.DataFrame | None:
    """For `merge`, which keeps the widest of their tolerances, and so their names."""
    if (listed := stored_list(results)) is None:
        return None
    estimates = [it.manifest["estimated"]["compounds"]["mz_tolerance"] for it in results if TABLE in it.tables]
    job.estimated["compounds"] = {"mz_tolerance": max(estimates, key=lambda it: Tolerance.parse(it).value)}
    if len({it.manifest["options"].get("compounds") for it in results}) > 1:
        job.warnings.append(
            "The results differ in their lists of compounds, so not every run was searched for every entry. "
            "mslib lcms --add --compounds does that."
        )
    return listed.ions


def in_seconds(job: Job, listed: CompoundList, start: float, end: float) -> pd.DataFrame:
    """The ions, with their times checked against those at which the runs `start` and `end`."""
    ions, times = listed.ions, listed.ions["rt"].dropna()
    if times.empty or not end > start:
        return ions
    span = f"the runs last from {start:,.0f} to {end:,.0f} s"
    is_too_early = not listed.is_time_unit_known and times.max() < max(start, _EARLIEST_SHARE * end)
    if is_too_early and (60 * times).between(start, end).any():
        job.warnings.append(
            f"The times of {listed.source} were read as minutes, because the latest is {times.max():g} and {span}. "
            "To state the unit, call the column 'rt (min)' or 'rt (s)'."
        )
        own_unit = 1 if listed.is_tolerance_unit_known else 60
        return ions.assign(rt=60 * ions["rt"], rt_tolerance=own_unit * ions["rt_tolerance"])
    if is_too_early or times.between(start, end).mean() < 0.5:
        job.warnings.append(
            f"The times of {listed.source} reach from {times.min():g} to {times.max():g} s, but {span}. If they are "
            "minutes, call the column 'rt (min)'."
        )
    return ions


def with_tolerances(job: Job, ions: pd.DataFrame | None, params: CompoundParams) -> Shared[pd.DataFrame] | None:
    """For after the alignment. Also stores the list. A result keeps its first estimate, so that its names stay."""
    if ions is None:
        return None
    job.draft.write(TABLE, ions)
    spread = job.estimated.get("align", {}).get("mz_spread_ppm") or 0.0
    precision = job.estimated.get("detect", {}).get("mz_error_ppm") or 0.0  # a single run has no spread
    estimate = Tolerance(round(max(_MIN_PPM, _SPREADS * spread, precision), 1), "ppm")
    estimated = job.estimated.setdefault("compounds", {"mz_tolerance": str(estimate)})
    ions = filled_tolerances(ions, params.mz_tolerance, Tolerance.parse(estimated["mz_tolerance"]).at(ions["mz"]))
    return job.engine.share(ions.fillna({"rt_tolerance": params.rt_tolerance}))


def filled_tolerances(ions: pd.DataFrame, given: Tolerance | None, estimate: Any, widest: Any = np.inf) -> pd.DataFrame:
    """An entry's own comes first, and then the one `given`. The estimate, in Da, is widened for a rounded m/z."""
    width = given.at(ions["mz"]) if given else (estimate + ions["mz_rounding"]).clip(upper=widest)
    return ions.fillna({"mz_tolerance": width})


def listed_anchors(text: str, ions: pd.DataFrame | None) -> list[Anchor]:
    """Those of `normalize.anchors`, with the list's internal standards in the place of their keyword."""
    anchors = parse_anchors(text)
    others = [it for it in anchors if it.name != STANDARDS]
    if len(others) == len(anchors):
        return anchors
    if ions is None or not ions["internal_standard"].any():
        raise UsageError(
            f"normalize.anchors={STANDARDS} needs a list (mslib lcms --compounds) with a column 'internal standard' "
            "that says yes for at least one entry."
        )
    return others + [Anchor(*it) for it in ions.loc[ions["internal_standard"], list(Anchor._fields)].to_numpy()]
