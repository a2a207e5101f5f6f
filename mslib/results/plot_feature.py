"""`Result.plot_feature`: from a row of the MasterMap back to the raw files. It runs on the driver, without Spark."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mslib.align.rt.warp import Warp
from mslib.chromatogram.detect.isotope_fit import ISOTOPE_STEP
from mslib.chromatogram.instrument.mz_error import TOLERANCE_SIGMAS
from mslib.chromatogram.peak_map import build_peak_maps
from mslib.chromatogram.xic import extract_xic
from mslib.errors import InputError, MslibError, UsageError
from mslib.io.features.feature_lists import is_feature_list
from mslib.io.files import fs
from mslib.io.files.parts import holder
from mslib.io.raw.runs import read_scans
from mslib.params.base import Tolerance
from mslib.report.plots.chromatograms import Chromatogram, draw_chromatograms
from mslib.report.plots.run_plots import Runs, checked_runs
from mslib.report.sample import evenly
from mslib.results.store import StoredResult
from mslib.scans import Scan, Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_RUNS, _MOST_RUNS = 12, 120  # panels of one figure
_LEAST_PPM = 10.0  # the narrowest half width of an XIC
_STEP_DOUBT = 0.0006  # Da for each isotope, as the elements' mix is unknown
_DA_FOR_A_HEAVY_ATOM = 1800  # a peptide's mass at which the first two isotopes are equal
_ENVELOPE_SIGMAS = 2.5  # isotopes are summed this far up their Poisson distribution
_MARGINS = 15.0, 60.0  # the fewest seconds shown on each side, with and without a known extent


def plot_feature(stored: StoredResult, feature_id: int, runs: Runs) -> Figure:
    feature, values, gaps = _find(stored, feature_id)
    table = stored.read("runs").set_index("run")
    paths = table["path"][table["status"] != "failed"]
    names = _telling_runs(values, paths) if runs is None else checked_runs(runs, paths.index)
    if len(names) > _MOST_RUNS:
        raise UsageError(f"one figure holds at most {_MOST_RUNS} runs, not {len(names):,}")
    knots = pd.concat(part[part["run"].isin(names)] for part in stored.parts("warps"))
    warps = {run: Warp.from_table(rows) for run, rows in knots.groupby("run")}
    places = {run: _place(values, gaps, run, warps[run]) for run in names}
    span, (mzs, widths) = _span(feature["rt"], list(places.values())), _isotopes(feature, stored.manifest)
    curves, causes = [], []
    for run, place in places.items():
        try:
            rt, intensity = _extract(paths[run], feature, warps[run], span, mzs, widths)
            curves.append(place._replace(rt=rt, intensity=intensity, obstacle="" if len(rt) else "no scan here"))
        except InputError as error:
            curves.append(place._replace(obstacle=error.cause if len(error.cause) < 40 else "the file cannot be read"))
            causes.append(str(error))
    if len(causes) == len(curves):
        raise MslibError(f"chromatograms come from the raw files, and none of these can be used. {causes[0]}")
    return draw_chromatograms(_title(feature, widths, len(names), len(paths)), feature["rt"], span, curves)


def _find(stored: StoredResult, feature_id: int) -> tuple[dict[str, Any], pd.DataFrame, dict[str, str]]:
    """The feature's row of `consensus`, its values by run, and the reasons for its gaps."""
    if "mastermap" not in stored.tables:
        raise UsageError(f"plot_feature needs a result of lcms, pda or merge; this is one of {stored.manifest['job']}")
    try:
        feature_id = int(feature_id) if float(feature_id).is_integer() else operator.index(feature_id)
    except (TypeError, ValueError):
        raise UsageError(f"feature_id is a whole number from the table consensus, not '{feature_id}'") from None
    holds = (feature_id in part["feature_id"].to_numpy() for part in stored.parts("consensus", ["feature_id"]))
    number = next((number for number, found in enumerate(holds) if found), None)
    if number is None:
        raise UsageError(f"this result has no feature {feature_id}")

    def rows(table: str) -> pd.DataFrame:
        part = next(stored.parts(table, None, [number]))
        return part[part["feature_id"] == feature_id]

    gaps = rows("gaps").set_index("run")["reason"].to_dict() if "gaps" in stored.tables else {}
    return rows("consensus").iloc[0].dropna().to_dict(), rows("mastermap").set_index("run"), gaps


def _telling_runs(values: pd.DataFrame, paths: pd.Series) -> list[str]:
    """From the strongest value to the weakest, and some of the filled and the missing."""
    ranked = values.sort_values("intensity", ascending=False, kind="stable")
    detected, filled = ranked.index[~ranked["filled"]], ranked.index[ranked["filled"]]
    missing, room = paths.index.drop(values.index), _DEFAULT_RUNS
    chosen: set[str] = set()
    for kind, others in ((filled, len(detected) + len(missing)), (missing, len(detected)), (detected, 0)):
        chosen.update(evenly(kind, min(room, max(_DEFAULT_RUNS // 4, room - others))))
        room = _DEFAULT_RUNS - len(chosen)
    return [run for run in paths.index if run in chosen]


def _place(values: pd.DataFrame, gaps: dict[str, str], run: str, warp: Warp) -> Chromatogram:
    """What the MasterMap says of the run, as yet without its curve."""
    nothing = np.zeros(0)
    if run not in values.index:
        return Chromatogram(run, f"missing: {gaps[run]}" if run in gaps else "missing", nothing, nothing)
    value = values.loc[run]
    start, end = warp.time(value.reindex(["rt_start", "rt_end"]).to_numpy(float))
    state = "filled" if value["filled"] else "detected"
    return Chromatogram(run, state, nothing, nothing, value["intensity"], value["rt_aligned"], start, end)


def _span(rt: float, places: list[Chromatogram]) -> tuple[float, float]:
    times = np.array([rt, *(time for it in places for time in (it.start, it.apex, it.end))])
    first, last = np.nanmin(times), np.nanmax(times)
    margin = max(0.5 * (last - first), _MARGINS[0] if any(it.end > it.start for it in places) else _MARGINS[1])
    return first - margin, last + margin


def _isotopes(feature: dict[str, Any], manifest: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The m/z of each isotope that counts, and how far from it a centroid may lie. An unknown charge has only one."""
    mz, charge, estimated = feature["mz"], int(feature["charge"]), manifest["estimated"]
    stated = [estimated.get(stage, {}).get("mz_tolerance") for stage in ("link", "peaks")]
    ppm = max(_LEAST_PPM, TOLERANCE_SIGMAS * estimated.get("detect", {}).get("mz_error_ppm", 0))
    width = max([1e-6 * ppm * mz, *(Tolerance.parse(text).at(mz) for text in stated if text)])
    if not charge:
        return np.array([mz]), np.array([width])
    heavy = mz * charge / _DA_FOR_A_HEAVY_ATOM
    steps = np.arange(math.ceil(heavy + _ENVELOPE_SIGMAS * math.sqrt(heavy) + 1)) / charge
    return mz + ISOTOPE_STEP * steps, np.minimum(width + _STEP_DOUBT * steps, 0.5 / charge)


def _extract(
    path: str, feature: dict[str, Any], warp: Warp, span: tuple[float, float], mzs: np.ndarray, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if not fs.exists(holder(path)):
        raise InputError(path, "the file is no longer there")
    if is_feature_list(path):
        raise InputError(path, "a feature list has no spectra")
    observed = mzs / warp.mz_factor(mzs, warp.unaligned_time(np.array(feature["rt"])))
    found = build_peak_maps(_scans(path, feature, *warp.unaligned_time(np.array(span))))
    return (warp.time(found[0].rt), extract_xic(found[0], observed, widths)) if found else (np.zeros(0), np.zeros(0))


def _scans(path: str, feature: dict[str, Any], start: float, end: float) -> Iterator[Scan]:
    """The scans that could hold the feature. Their windows are dropped: a short stretch cannot show the layout."""
    for scan in read_scans(path):
        low, high = scan.series.window or (0, math.inf)
        voltage = feature.get("faims_cv", scan.series.faims_cv)
        same_voltage = voltage is None or math.isclose(voltage, scan.series.faims_cv or 0, abs_tol=0.01)
        same_polarity = scan.series.polarity * feature.get("polarity", 0) >= 0
        if start <= scan.rt <= end and low - 1 <= feature["mz"] <= high + 1 and same_polarity and same_voltage:
            yield scan._replace(series=Series(energy=scan.series.energy))


def _title(feature: dict[str, Any], widths: np.ndarray, shown: int, runs: int) -> str:
    words = [f"m/z {feature['mz']:.4f} ± {widths[0]:.2g}"]
    if feature["charge"]:
        words += [f"charge {int(feature['charge'])}", f"{len(widths)} isotopes summed"]
    words += [feature["sequence"]] if "sequence" in feature else []
    words += [f"{shown} of {runs:,} runs"] if shown < runs else []
    return f"Feature {int(feature['feature_id'])}: {', '.join(words)}"
