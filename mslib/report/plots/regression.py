"""The regression of single chromatograms: figures 4 and 5 of Nyangoma et al. 2007."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib.params.resolve import resolve
from mslib.params.screen import ScreenJobParams
from mslib.report.figure import fixed_figure, use_compact_numbers
from mslib.report.parts import ResultView
from mslib.report.plots.screen_rows import KEPT, SIGNAL, SPIKE, at_mz, chosen_run, of_run, read_points, scan_times

_INFLUENCES = {"intercept_influence": "on the intercept", "slope_influence": "on the slope"}
_SPIKE_STYLE: dict[str, Any] = {"color": SPIKE, "markerfacecolor": "none", "markersize": 6}


class _Diagnosed(NamedTuple):
    row: Any  # of the table `chromatograms`
    before: pd.DataFrame  # its points with their diagnostics, `is_spike` and `is_signal`
    after: pd.DataFrame  # the same once the spikes have been replaced


def regression(result: ResultView, run: str | None = None, mz: Any = None) -> Figure | None:
    run = chosen_run(result, run)
    if not (shown := _diagnosed(result, run, mz)):
        return None
    figure, axes = _panels(run, len(shown), 2, 2.2)
    for (row, before, after), panels in zip(shown, axes):
        titles = f"m/z {row.mz:.4f}: MQI {row.mqi_before:.2f}", f"spikes replaced: MQI {row.mqi:.2f}"
        for panel, points, title in zip(panels, (before, after), titles):
            use_compact_numbers(panel.xaxis)
            ends = points.sort_values("regressor").iloc[[0, -1]]
            panel.plot(ends["regressor"], ends["fitted"], color="0.3", linewidth=0.8)
            panel.plot(points["regressor"], points["response"], ".", color=KEPT, markersize=3)
            panel.plot(*_marked(points, "is_signal", "regressor", "response"), "v", color=SIGNAL, markersize=5)
            panel.set_title(title)
        panels[0].plot(*_marked(before, "is_spike", "regressor", "response"), "o", **_SPIKE_STYLE)
        panels[0].set_ylabel("Intensity less baseline")
    for panel in axes[-1]:
        panel.set_xlabel("Smoothed and perturbed intensity")
    return figure


def influence(result: ResultView, run: str | None = None, mz: Any = None) -> Figure | None:
    run = chosen_run(result, run)
    if not (shown := _diagnosed(result, run, mz)):
        return None
    figure, axes = _panels(run, len(shown), 3, 1.7)
    for (row, points, _), panels in zip(shown, axes):
        for panel, name in zip(panels, (*_INFLUENCES, "cooks_distance")):
            panel.vlines(points["rt"], 0, points[name], color=KEPT, linewidth=0.7)
            panel.plot(*_marked(points, "is_spike", "rt", name), "o", **_SPIKE_STYLE)
            panel.set_title(_INFLUENCES.get(name, "Cook's distance"))
        panels[0].set_title(f"m/z {row.mz:.4f}: on the intercept")
    for panel in axes[-1]:
        panel.set_xlabel("Retention time (s)")
    return figure


def _marked(points: pd.DataFrame, flag: str, x: str, y: str) -> tuple[pd.Series, pd.Series]:
    return points[x][points[flag]], points[y][points[flag]]


def _panels(run: str, rows: int, columns: int, row_height: float) -> tuple[Figure, Any]:
    height, spaces = 0.7 + row_height * rows, {"hspace": 0.4, "wspace": 0.25}
    figure, axes = fixed_figure(rows, columns, height=height, top=0.55, squeeze=False, gridspec_kw=spaces)
    figure.suptitle(run, y=1 - 0.05 / height, fontsize=10)
    return figure, axes


def _examples(table: pd.DataFrame) -> pd.DataFrame:
    """As in the paper: a strong chromatogram of high quality, and one that its spikes spoil."""
    kept = table[table["compound"]] if table["compound"].any() else table
    clean = kept.assign(merit=kept["mqi_before"] ** 4 * np.log1p(kept["height"])).nlargest(1, "merit")
    spiky = kept.assign(merit=(kept["mqi"] - kept["mqi_before"]) * kept["mqi"])[kept["spikes"] > 0]
    return pd.concat([clean, spiky.nlargest(1, "merit")]).drop_duplicates("chromatogram")


def _diagnosed(result: ResultView, run: str, mz: Any) -> list[_Diagnosed]:
    # Deferred: these load numba, which no other part of the report needs.
    from mslib.chromatogram.screening.diagnostics import diagnose
    from mslib.chromatogram.xic import Chromatograms

    table = of_run(result, "chromatograms", run)
    if table.empty:
        return []
    params = resolve(ScreenJobParams, stored=result.manifest["parameters"]).screen
    shown = _examples(table) if mz is None else at_mz(table, mz)
    points, signals = read_points(result, run, table, shown), of_run(result, "compound_signals", run)
    scans = result.read("screening", ["run", "series", "scans"]).set_index(["run", "series"])["scans"]
    found = []
    for row in shown.itertuples():
        own = points[points["chromatogram"] == row.chromatogram]
        own = own.assign(
            is_spike=own["intensity"] != own["intensity_screened"],
            is_signal=own["rt"].isin(signals["rt"][signals["chromatogram"] == row.chromatogram]),
        )
        rt, scan = scan_times(table, points, row.series, scans[run, row.series]), np.array(own["scan"], np.int32)
        raw = Chromatograms(rt, np.array([row.mz]), np.array([0, len(own)]), scan, np.array(own["intensity"], float))
        screened = replace(raw, intensity=np.array(own["intensity_screened"], float))
        found.append(_Diagnosed(row, *(own.assign(**diagnose(it, params)) for it in (raw, screened))))
    return found
