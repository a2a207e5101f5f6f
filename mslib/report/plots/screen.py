"""The report's section on chromatogram screening by the mass chromatogram quality index (MQI)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mslib.report.figure import fixed_figure
from mslib.report.parts import COLOURS, Listing, Plot, ResultView, Section, new_figure
from mslib.report.plots.regression import influence, regression
from mslib.report.plots.screen_rows import (
    KEPT,
    REJECTED,
    SIGNAL,
    SPIKE,
    at_mz,
    chosen_run,
    of_run,
    read_points,
    scan_times,
)
from mslib.stats.mixture import TwoNormals

_MAP_COLUMNS, _MAP_RUNS, _LISTED_RUNS = 200, 200, 50
_MAX_CORRELATION = 0.9999  # keeps Fisher's z finite


def before_and_after(result: ResultView, run: str | None = None, mz: Any = None) -> Figure | None:
    run = chosen_run(result, run)
    table = of_run(result, "chromatograms", run)
    if table.empty:
        return None
    shown = _examples(table) if mz is None else at_mz(table, mz)
    points, signals = read_points(result, run, table, shown), of_run(result, "compound_signals", run)
    height, spaces = 0.7 + 1.4 * len(shown), {"hspace": 0.35, "wspace": 0.15}
    figure, axes = fixed_figure(len(shown), 2, height=height, top=0.55, squeeze=False, sharex=True, gridspec_kw=spaces)
    for (before, after), row in zip(axes, shown.itertuples()):
        own = points[points["chromatogram"] == row.chromatogram]
        rt = scan_times(table, points, row.series)
        filled = own.set_index("scan").reindex(np.arange(len(rt)), fill_value=0)
        colour, spikes = KEPT if row.compound else REJECTED, own[own["intensity"] != own["intensity_screened"]]
        before.plot(rt, filled["intensity"], color=colour, linewidth=0.7)
        before.plot(spikes["rt"], spikes["intensity"], "o", color=SPIKE, markerfacecolor="none", markersize=5)
        before.set_title(f"m/z {row.mz:.4f}: MQI {row.mqi_before:.2f}, spikes {row.spikes}", loc="left")
        after.plot(rt, filled["intensity_screened"], color=colour, linewidth=0.7)
        peaks = signals[signals["chromatogram"] == row.chromatogram]
        after.plot(peaks["rt"], peaks["intensity"], "v", color=SIGNAL, markersize=4)
        after.set_title(
            f"screened: MQI {row.mqi:.2f}, {'compound-related' if row.compound else 'rejected'}", loc="left"
        )
    for panel in axes[-1]:
        panel.set_xlabel("Retention time (s)")
    figure.supylabel("Intensity", x=0.01, fontsize=8.5)
    figure.suptitle(run, y=1 - 0.05 / height, fontsize=10)
    return figure


def _examples(table: pd.DataFrame) -> pd.DataFrame:
    """The two that gained most, the strongest, and the two rejected ones with most points."""
    kept = table[table["compound"]]
    gained = kept.assign(gain=(kept["mqi"] - kept["mqi_before"]) * kept["mqi"])[kept["spikes"] > 0]
    rejected = table[~table["compound"]].sort_values(["points", "height"]).tail(2)
    return pd.concat([gained.nlargest(2, "gain"), kept.nlargest(1, "height"), rejected]).drop_duplicates("chromatogram")


def _by_nominal_mz(part: pd.DataFrame) -> pd.DataFrame:
    weighted = part[["mqi_before", "mqi"]].mul(part["points"], axis=0).assign(points=part["points"])
    return weighted.groupby(part["mz"].round().rename("nominal")).sum()


def mqi_heat_map(result: ResultView) -> Figure | None:
    runs = result.read("screening", ["run"])["run"].unique()
    stride = -(-len(runs) // _MAP_RUNS)
    parts = result.parts("chromatograms", ["mz", "points", "mqi_before", "mqi"], range(0, len(runs), stride))
    runs, sums = runs[::stride], [_by_nominal_mz(part) for part in parts]
    nominal = np.concatenate([it.index for it in sums])
    if not len(nominal):
        return None
    width = np.ceil((np.ptp(nominal) + 1) / _MAP_COLUMNS)
    edges = np.arange(nominal.min(), nominal.max() + width + 0.5, width) - 0.5
    quality = np.full((2, len(runs), len(edges) - 1), np.nan)
    for row, it in enumerate(sums):
        *totals, points = (np.histogram(it.index, edges, weights=it[column])[0] for column in it)
        np.divide(totals, points, out=quality[:, row], where=points > 0)
    figure, axes = new_figure(2, 1, height=2.2 + 0.28 * min(len(runs), 24), sharex=True)
    labelled = np.arange(0, len(runs), -(-len(runs) // 24))
    for panel, values, title in zip(axes, quality, ("Before screening", "After screening")):
        extent = (edges[0], edges[-1], len(runs) - 0.5, -0.5)
        image = panel.imshow(values, vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
        panel.set_yticks(labelled, [run[-30:] for run in runs[labelled]])
        panel.set_title(title, loc="left")
    axes[1].set_xlabel("m/z")
    figure.colorbar(image, ax=axes, label="MQI")
    return figure


def mqi_mixture(result: ResultView, run: str | None = None) -> Figure | None:
    run = chosen_run(result, run)
    fits, table = result.read("screening"), of_run(result, "chromatograms", run)
    fit = fits[fits["run"] == run].sort_values("chromatograms").iloc[-1]
    table = table[table["series"] == fit["series"]]
    if table.empty:
        return None
    is_anchored = fit["mixture"] == "anchored"

    def scaled(mqi: Any) -> Any:
        return np.arctanh(np.minimum(np.sqrt(mqi), _MAX_CORRELATION)) if is_anchored else np.sqrt(mqi)

    figure, (counts, curve) = fixed_figure(1, 2, height=3.3, top=0.35)
    values = scaled(table["mqi"])
    edges = np.linspace(min(values.min(), 0.5), max(values.max(), 1), 51)
    groups = [values[~table["compound"]], values[table["compound"]]]
    counts.hist(
        groups, edges, stacked=True, color=["0.7", COLOURS[5]], label=["rejected", "compound-related"], log=True
    )
    pairs = (fit.noise_share, 1 - fit.noise_share), (fit.noise_mean, fit.compound_mean), (fit.noise_sd, fit.compound_sd)
    grid = np.linspace(edges[0], edges[-1], 500)
    for density, colour in zip(np.exp(TwoNormals(*pairs).log_densities(grid)), ("0.2", KEPT)):
        counts.plot(grid, density * len(table) * (edges[1] - edges[0]), color=colour)
    counts.set(ylim=(0.5, 2 * len(table)), ylabel="Chromatograms", xlabel="atanh √MQI" if is_anchored else "√MQI")
    counts.legend()
    sample = table.iloc[:: 1 + len(table) // 20_000]
    curve.scatter(sample["mqi"], sample["local_fdr"], 5, np.where(sample["compound"], KEPT, "#737373"), rasterized=True)
    if pd.notna(fit["mqi_threshold"]):
        counts.axvline(scaled(fit["mqi_threshold"]), color=SPIKE, linestyle="--")
        curve.axvline(fit["mqi_threshold"], color=SPIKE, linestyle="--")
    curve.set(xlabel="MQI", ylabel="Local FDR", xlim=(-0.02, 1.02))
    figure.suptitle(run, fontsize=10)
    return figure


def _counts(result: ResultView) -> pd.DataFrame:
    columns = ["run", "series", "scans", "kind", "mz_tolerance", "chromatograms", "compound", "spikes", "mqi_threshold"]
    return result.read("screening", columns).head(_LISTED_RUNS).round(3).dropna(axis=1, how="all")


SECTION = Section(
    "Chromatogram screening",
    ("screening", "chromatograms", "chromatogram_points", "compound_signals"),
    plots=(
        Plot(
            "screening",
            "Before and after screening",
            "Circles mark spikes, and triangles mark compound signals. Grey XICs were rejected as noise or background.",
            before_and_after,
        ),
        Plot(
            "regression",
            "The regression behind the MQI",
            "Each point is a scan with a signal, against the smoothed and perturbed version of its XIC. A compound's "
            "points follow the line, and spikes (circles) lie far above it. Triangles mark compound signals.",
            regression,
        ),
        Plot(
            "influence",
            "The influence of each scan",
            "How far the line would move if a scan were deleted. The scans of a real peak share their influence, "
            "while a spike (circle) stands alone.",
            influence,
        ),
        Plot(
            "mqi_map",
            "Quality by run and m/z",
            "The colour is the mean MQI of the XICs in each m/z range, weighted by their numbers of points. A dark "
            "row is a poor run.",
            mqi_heat_map,
        ),
        Plot(
            "mqi_mixture",
            "Mixture model of noise and compounds",
            "The curves are the two fitted normal distributions. The dashed line is the MQI threshold at the chosen "
            "local false discovery rate (FDR). An XIC with few points can be rejected above the threshold, if chance "
            "explains its MQI.",
            mqi_mixture,
        ),
    ),
    listings=(Listing("Counts by run", f"Up to {_LISTED_RUNS} rows of the table `screening` are shown.", _counts),),
)
