"""Quality-control measures of each run of a consensus map, and the runs that are outliers by them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.io.samples.columns import blanks
from mslib.io.samples.design import Design
from mslib.report.parts import ResultView, once
from mslib.report.sample import median, sample_of, sheet_of
from mslib.stats.robust import MAD_TO_SIGMA

# The limits are empirical. docs/report.md lists them for users.
_FEWEST_FOR_A_SPREAD = 5  # runs, for a robust standard deviation
_FEWEST_SHARED = 10  # features, for a run's loading and scatter
_DEVIATIONS = 4.0  # robust standard deviations from the median run
_FEWEST_IN_A_GROUP, _GROUP_DEVIATIONS = 3, 3.0  # the median of so many runs is surer than one run
_LOW_SIMILARITY = 0.3  # the share by which a similarity falls short of the usual one
LOG2_FOLD = 1.0  # twofold, in the number of features or in the loading
_DRIFT_SECONDS, _DRIFT_SHARE = 30.0, 0.03  # whichever is more; the share is of the run's length
_OFFSET_PPM, _OFFSET_SDS = 5.0, 3  # whichever is more; the standard deviation is that between aligned runs
_EARLY_END = 0.2  # the share of the run's length by which its last feature comes early
_EXCESS_SCATTER = 0.2  # in log2, which is 15%


@once
def warps_of(result: ResultView) -> pd.DataFrame:
    warps = result.read("warps", ["run", "rt", "rt_aligned", "mz_shift"])
    return warps.assign(drift=warps["rt"] - warps["rt_aligned"])


@once
def pairs_of(result: ResultView) -> pd.DataFrame:
    """Each compared pair both ways round."""
    pairs = result.read("similarity", ["run_a", "run_b", "similarity"]).dropna()
    return pd.concat([pairs, pairs.rename(columns={"run_a": "run_b", "run_b": "run_a"})], ignore_index=True)


@once
def measures_of(result: ResultView) -> pd.DataFrame:
    """By run. Loading is in log2 against the median run; drift and offset are what alignment took out.

    Similarity is that to the most alike run, and `partner` the best such value among the runs it was compared with.
    """
    sample, runs = sample_of(result), sheet_of(result).index
    raw, normalized = sample.ratios
    enough = np.sum(~np.isnan(normalized), axis=0) >= _FEWEST_SHARED
    pairs, warps = pairs_of(result), warps_of(result).groupby("run")
    best = pairs.groupby("run_a")["similarity"].max()
    measures = {
        "features": sample.counts["detected"],
        "loading": np.where(enough, median(raw, 0), np.nan),
        "scatter": np.where(enough, median(np.abs(normalized), 0), np.nan),
        "drift": warps["drift"].median().reindex(runs),
        "offset": -warps["mz_shift"].median().reindex(runs),
        "end": warps["rt_aligned"].max().reindex(runs),
        "similarity": best.reindex(runs),
        "partner": pairs["run_b"].map(best).astype(float).groupby(pairs["run_a"]).max().reindex(runs),
    }
    return pd.DataFrame(measures, runs)


def run_columns(result: ResultView) -> pd.DataFrame:
    runs = measures_of(result)
    columns = {
        "features" if sample_of(result).share == 1 else "features (estimated)": runs["features"].round(),
        "relative intensity": np.exp2(runs["loading"]).map("{:.2f}".format, "ignore"),
        "RT shift (s)": (runs["drift"].round(1) + 0).map("{:.1f}".format, "ignore"),
        "m/z offset (ppm)": (runs["offset"].round(1) + 0).map("{:.1f}".format, "ignore"),
        "best similarity": runs["similarity"].map("{:.2f}".format, "ignore"),
    }
    if "link_error" in (table := result.read("runs").set_index("run")):
        columns["link FDR"] = table["link_error"].map("{:.2%}".format, "ignore")
    return pd.DataFrame(columns)


def stands_out(values: pd.Series, least: float) -> pd.Series:
    """The distances from the median that are both large enough to matter and far outside the other runs' spread."""
    distance = (values - values.dropna().median()).dropna()
    if len(distance) >= _FEWEST_FOR_A_SPREAD:
        least = max(least, _DEVIATIONS * MAD_TO_SIGMA * distance.abs().median())
    return distance[distance.abs() > least]


def stand_apart(group: np.ndarray, others: np.ndarray, least: float) -> bool:
    """As `stands_out`, for the median of a group of runs against enough others to give a spread."""
    if len(others) < _FEWEST_FOR_A_SPREAD:
        return False
    usual = np.median(others)
    deviations = _GROUP_DEVIATIONS if len(group) >= _FEWEST_IN_A_GROUP else _DEVIATIONS
    spread = MAD_TO_SIGMA * np.median(np.abs(others - usual))
    return bool(abs(np.median(group) - usual) > max(least, deviations * spread))


def shift_limits(runs: pd.DataFrame, estimated: dict) -> tuple[float, float]:
    """The smallest drift in seconds, and the smallest m/z offset in ppm, that matter."""
    seconds = max(_DRIFT_SECONDS, _DRIFT_SHARE * runs["end"].dropna().median())
    return seconds, offset_limit(estimated.get("align", {}).get("mz_spread_ppm") or 0)


def offset_limit(spread_ppm: float) -> float:
    return max(_OFFSET_PPM, _OFFSET_SDS * spread_ppm)


@once
def outliers(result: ResultView) -> dict[str, list[str]]:
    """Runs are compared within their fraction. Blanks are meant to differ, and empty runs are flagged by their job."""
    measures, sheet = measures_of(result), sheet_of(result)
    is_tested, found = ~blanks(sheet) & (measures["features"] > 0).to_numpy(), dict[str, list[str]]()
    for _, runs in measures[is_tested].groupby(Design(sheet).fraction[is_tested]):
        if len(runs) > 1:
            for run, reason in [
                *_intensity_outliers(runs),
                *_rt_and_mz_outliers(runs, result.manifest["estimated"]),
                *_similarity_outliers(runs),
            ]:
                found.setdefault(run, []).append(reason)
    return dict(sorted(found.items(), key=lambda item: -len(item[1])))


def _intensity_outliers(runs: pd.DataFrame) -> list[tuple[str, str]]:
    counts, usual = runs["features"], runs["features"].median()
    return [
        (run, f"has {'many' if by > 0 else 'few'} features ({counts[run]:,.0f}; the median run has {usual:,.0f})")
        for run, by in stands_out(np.log2(counts), LOG2_FOLD).items()
    ] + [
        (
            run,
            f"is {2 ** abs(by):.1f} times {'stronger' if by > 0 else 'weaker'} than the median run (raw intensity)",
        )
        for run, by in stands_out(runs["loading"], LOG2_FOLD).items()
    ]


def _rt_and_mz_outliers(runs: pd.DataFrame, estimated: dict) -> list[tuple[str, str]]:
    (seconds, ppm), end = shift_limits(runs, estimated), runs["end"].dropna().median()
    drifts, offsets = stands_out(runs["drift"], seconds), stands_out(runs["offset"], ppm)
    ends = stands_out(runs["end"], _EARLY_END * end)
    return [
        *((run, f"elutes {abs(by):,.0f} s {'later' if by > 0 else 'earlier'} than most") for run, by in drifts.items()),
        *((run, f"has an m/z offset of {by:+,.1f} ppm from the median run") for run, by in offsets.items()),
        *(
            (run, f"has no feature after {end + by:,.0f} s, whereas most runs extend to {end:,.0f} s")
            for run, by in ends[ends < 0].items()
        ),
    ]


def _similarity_outliers(runs: pd.DataFrame) -> list[tuple[str, str]]:
    best, scatter = runs["similarity"], runs["scatter"]
    usual = best.dropna().median()
    # In a large study a sound run may have been compared only with poor ones.
    low = stands_out(best, _LOW_SIMILARITY * usual)
    low = low[runs["partner"][low.index] >= (1 - _LOW_SIMILARITY) * usual]
    # Among very few runs, one is often the median itself, and seems to have no scatter.
    wide = stands_out(
        scatter, max(scatter.dropna().median(), _EXCESS_SCATTER) if len(runs) >= _FEWEST_FOR_A_SPREAD else np.inf
    )
    return [
        (run, f"has a low similarity to every other run (at best {best[run]:.2f}; the median is {usual:.2f})")
        for run in low.index[low < 0]
    ] + [
        (run, f"still differs from the others after normalisation ({2 ** scatter[run]:.1f}-fold for a typical feature)")
        for run in wide.index[wide > 0]
    ]
