"""What the plots need of a consensus map, read once and in bounded memory however large it is."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.report.order import in_order
from mslib.report.parts import ResultView, once

# The sizes of the sample are empirical.
MOST_ROWS = 600_000  # no further part is read after this many
_FEWEST_PARTS = 3
_MOST_SHARED, _FEWEST_SHARED = 3000, 20
_MOST_CELLS = 300_000  # of a matrix; a median over 300 features has a standard error of 7% of their spread
_MOST_STRONGEST = 15_000
_MEASURED = ("intensity", "intensity_normalized", "rt", "rt_aligned", "mz", "mz_observed")
_GOLDEN_RATIO = 0.618034  # the fractional parts of its multiples spread evenly
_FEWEST_SAMPLED = 200  # features, however many runs there are


@dataclass(frozen=True)
class Consensus:
    """From all parts of `consensus`."""

    strongest: pd.DataFrame  # mz, rt, charge, intensity; the weakest first
    by_n_runs: np.ndarray  # how many features have a value in 0, 1, 2... runs
    qc_cvs: pd.DataFrame  # qc_cv_raw and qc_cv of the strongest

    @property
    def values(self) -> int:
        return int(self.by_n_runs @ np.arange(len(self.by_n_runs)))


@dataclass(frozen=True)
class MapSample:
    """The matrices have a row for each of some features that many runs share, and a column for each of `sheet_of`."""

    share: float  # of the MasterMap's values, those that were read
    counts: pd.DataFrame  # by run: detected, filled and each reason for a gap, scaled up to the whole
    link_q: np.ndarray
    raw: np.ndarray  # log2 intensities
    normalized: np.ndarray
    mz: np.ndarray  # one for each feature, as are the next two
    rt: np.ndarray
    level: np.ndarray
    rt_before: np.ndarray  # seconds from the feature's time; NaN where filled
    rt_after: np.ndarray
    ppm_before: np.ndarray
    ppm_after: np.ndarray

    @cached_property
    def ratios(self) -> tuple[np.ndarray, np.ndarray]:
        """Log2 over each feature's median, raw and normalised. Filled values are left out, as they are the low ones."""
        raw, normalized = (np.where(np.isnan(self.rt_after), np.nan, it) for it in (self.raw, self.normalized))
        return raw - median(raw, 1)[:, None], normalized - median(normalized, 1)[:, None]


class _Part(NamedTuple):
    """One of `mastermap`, as arrays: selecting rows from a frame would copy all its columns."""

    rows: dict[str, np.ndarray]
    feature: np.ndarray  # for each row, its place in the next two
    ids: np.ndarray
    is_shared: np.ndarray


def quantiles(matrix: np.ndarray, shares: Sequence[float], axis: int) -> np.ndarray:
    """As np.nanquantile, many times faster, and silently NaN where there is no value."""
    ordered = np.moveaxis(matrix, axis, 1).copy()
    ordered.sort()  # quickest along contiguous rows
    ordered = ordered.T
    if not len(ordered):
        return np.full((len(shares), ordered.shape[1]), np.nan)
    places = np.outer(shares, np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0))
    low, high = (np.take_along_axis(ordered, rounded(places).astype(int), 0) for rounded in (np.floor, np.ceil))
    return low + (high - low) * (places % 1)


def median(matrix: np.ndarray, axis: int) -> np.ndarray:
    return quantiles(matrix, [0.5], axis)[0]


def evenly(items: Sequence | np.ndarray, most: int) -> np.ndarray:
    """At most so many, the first and the last among them."""
    return np.asarray(items)[np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)]


@once
def sheet_of(result: ResultView) -> pd.DataFrame:
    """The labels of the runs that did not fail, by run; in order of injection, as far as it is known."""
    runs = result.read("runs", ["run", "status"])
    sheet = result.read("samples").set_index("run").reindex(runs["run"][runs["status"] != "failed"])
    return in_order(result, sheet)


def some_parts(result: ResultView, table: str, columns: Sequence[str]) -> Iterator[tuple[int, pd.DataFrame]]:
    """Numbered parts, spread over the table, until MOST_ROWS have been read."""
    count, rows = len(result.block_paths(table)), 0
    numbers = np.argsort(np.abs((np.arange(count) - count // 2) * _GOLDEN_RATIO) % 1, kind="stable").tolist()
    for read, (number, part) in enumerate(zip(numbers, result.parts(table, columns, numbers)), 1):
        yield number, part
        rows += len(part)
        if rows >= MOST_ROWS and read >= _FEWEST_PARTS:
            return


@once
def consensus_of(result: ResultView) -> Consensus:
    wanted = ["mz", "rt", "charge", "intensity", "n_runs", "qc_cv_raw", "qc_cv"]
    columns = [name for name in result.columns("consensus") if name in wanted]
    by_n_runs, kept = np.zeros(len(sheet_of(result)) + 1, np.int64), list[pd.DataFrame]()
    for part in result.parts("consensus", columns):
        by_n_runs += np.bincount(part["n_runs"].to_numpy(np.int64), minlength=len(by_n_runs))
        kept.append(part)
        if sum(map(len, kept)) > 20 * _MOST_STRONGEST:
            kept = [_joined(kept).nlargest(_MOST_STRONGEST, "intensity")]
    strongest = _joined(kept).sort_values("intensity", kind="stable").tail(_MOST_STRONGEST)
    return Consensus(strongest, by_n_runs, strongest.reindex(columns=["qc_cv_raw", "qc_cv"]).dropna())


def _joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)


@once
def sample_of(result: ResultView) -> MapSample:
    runs, consensus = sheet_of(result).index, consensus_of(result)
    fewest = max(2, (len(runs) + 1) // 2)
    if consensus.by_n_runs[fewest:].sum() < _FEWEST_SHARED:
        fewest = 2
    columns = [it for it in result.columns("mastermap") if it in ("feature_id", "run", "filled", "link_q", *_MEASURED)]
    counts, link_q, shared, numbers = np.zeros(2 * len(runs)), [np.zeros(0)], [], []
    for number, part in some_parts(result, "mastermap", columns):
        rows = {name: part[name].to_numpy(float) for name in _MEASURED if name in part}
        rows |= {"run": runs.get_indexer(part["run"]), "filled": part["filled"].to_numpy(bool)}
        counts += np.bincount(2 * rows["run"] + rows["filled"], minlength=len(counts))
        if "link_q" in part:
            link_q.append(part["link_q"].dropna().to_numpy())
        feature, ids = pd.factorize(part["feature_id"].to_numpy(np.int64))
        is_shared = (np.bincount(feature) >= fewest) & (np.bincount(feature, ~rows["filled"]) > 1)
        shared.append(_Part(rows, feature, ids, is_shared))
        numbers.append(number)
    share = counts.sum() / consensus.values if consensus.values else 1.0
    by_run = pd.DataFrame(counts.reshape(-1, 2), runs, ["detected", "filled"]).join(_gaps(result, runs, numbers))
    return MapSample(share, by_run / (share or 1), np.concatenate(link_q), *_matrices(shared, len(runs)))


def _gaps(result: ResultView, runs: pd.Index, numbers: list[int]) -> pd.DataFrame:
    total = pd.DataFrame(index=runs)
    for part in result.parts("gaps", ["run", "reason"], numbers) if "gaps" in result.tables else ():
        if len(part):
            total = total.add(part.groupby(["run", "reason"]).size().unstack().reindex(runs), fill_value=0)
    return total.dropna(axis=1, how="all").fillna(0)


def _matrices(parts: list[_Part], runs: int) -> tuple[np.ndarray, ...]:
    """Empties `parts` as it goes."""
    ids = np.unique(np.concatenate([part.ids[part.is_shared] for part in parts]))
    features = pd.Index(evenly(ids, min(_MOST_SHARED, max(_FEWEST_SAMPLED, _MOST_CELLS // runs))))
    matrices = [np.full((len(features), runs), np.nan) for _ in _MEASURED]
    while parts:
        rows, feature, own_ids, _ = parts.pop()
        row = features.get_indexer(own_ids)[feature]
        cell, chosen = row * runs + rows["run"], np.flatnonzero(row >= 0)
        for name, matrix in zip(_MEASURED[:2], matrices):
            positive = chosen[rows[name][chosen] > 0]
            matrix.ravel()[cell[positive]] = np.log2(rows[name][positive])
        detected = chosen[~rows["filled"][chosen]]
        for name, matrix in zip(_MEASURED[2:], matrices[2:]):
            matrix.ravel()[cell[detected]] = rows.get(name, rows["mz"])[detected]
    raw, normalized, own, aligned, mz, observed = matrices
    centre, time = median(mz, 1)[:, None], median(aligned, 1)[:, None]
    deviations = own - time, aligned - time, 1e6 * (observed / centre - 1), 1e6 * (mz / centre - 1)
    return raw, normalized, centre[:, 0], time[:, 0], median(normalized, 1), *deviations
