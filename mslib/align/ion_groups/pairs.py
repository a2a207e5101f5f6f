"""Finds the pairs of rows that fit a relation, and what the runs say about each pair."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

from mslib._arrays import ranges
from mslib.align.ion_groups.relations import Relation

_CELLS_AT_ONCE = 2_000_000  # pairs times runs
_FEWEST_TO_CORRELATE = 4  # runs; Fisher's z has the variance 1 / (n - 3)
_HIGHEST_CORRELATION = 0.995


@dataclass(frozen=True)
class Ions:
    """Consensus features. An ion's number is its place in `rows`, and in the matrices, whose columns are runs."""

    rows: pd.DataFrame  # mz, rt, charge, polarity, faims_cv, fraction, intensity and width, none of them null
    apexes: csr_matrix
    intensities: csr_matrix  # nothing is stored where an ion was not detected


@dataclass(frozen=True)
class Windows:
    """How far from its expected place a partner is sought."""

    relative: float
    absolute: float
    seconds: float

    def at(self, mz: np.ndarray) -> np.ndarray:
        return np.maximum(self.absolute, self.relative * mz)


def find_pairs(ions: Ions, tables: Sequence[Sequence[Relation]], windows: Windows) -> pd.DataFrame:
    """A row for each `base` and `partner` that fit a `relation` of a `table`. `mz_error` is in units of the window."""
    rows = ions.rows
    mz, rt, charge, polarity, height = (rows[it].to_numpy() for it in ("mz", "rt", "charge", "polarity", "intensity"))
    # One sorted key serves for voltage, time and m/z. A partner is entered in its slice of time and in those beside it.
    slices, span = np.floor((rt - rt.min()) / windows.seconds), 4 * mz.max() + 1000
    start = (pd.factorize(rows["faims_cv"], sort=True)[0] * (slices.max() + 3) + slices) * span
    bases, partners = {}, {}
    for z in {z for it in tables[0] for z in (it.base_charge, it.partner_charge)}:
        own = np.flatnonzero((polarity == np.sign(z)) & np.isin(charge, (0, abs(z))))
        keys = np.concatenate([start[own] + mz[own] + step * span for step in (-1, 0, 1)])
        order = np.argsort(keys, kind="stable")
        bases[z] = own[np.argsort(start[own] + mz[own], kind="stable")]
        partners[z] = keys[order], np.tile(own, 3)[order]
    found = []
    for table, relations in enumerate(tables):
        for number, it in enumerate(relations):
            base, (keys, partner) = bases[it.base_charge], partners[it.partner_charge]
            expected = it.slope * mz[base] + it.offset
            width = windows.at(np.maximum(expected, mz[base]))
            at, hit = _within(keys, start[base] + expected, width)
            i, j = base[at], partner[hit]
            error = (mz[j] - expected[at]) / width[at]
            fits = (i != j) & (np.abs(rt[i] - rt[j]) <= windows.seconds) & (np.abs(error) <= 1)
            fits &= height[j] < height[i] * it.highest_ratio
            found.append((np.full(fits.sum(), table), np.full(fits.sum(), number), i[fits], j[fits], error[fits]))
    columns = dict(zip(("table", "relation", "base", "partner", "mz_error"), map(np.concatenate, zip(*found))))
    return _with_evidence(ions, pd.DataFrame(columns))


def _within(keys: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of a centre and of a key, for each key that is within the width of a centre."""
    first, stop = np.searchsorted(keys, centres - widths), np.searchsorted(keys, centres + widths, "right")
    return np.repeat(np.arange(len(centres)), stop - first), ranges(first, stop)


def _with_evidence(ions: Ions, pairs: pd.DataFrame) -> pd.DataFrame:
    """Two ions must share a run, unless they have opposite polarities and no run has both."""
    i, j = pairs["base"].to_numpy(), pairs["partner"].to_numpy()
    step = _CELLS_AT_ONCE // ions.apexes.shape[1]
    parts = [_compare(ions, i[at : at + step], j[at : at + step]) for at in range(0, len(pairs) or 1, step)]
    pairs = pairs.join(pd.concat(parts, ignore_index=True))
    rt, polarity, fraction = (ions.rows[it].to_numpy() for it in ("rt", "polarity", "fraction"))
    positive, negative = (ions.intensities[polarity == sign].getnnz(axis=0) > 0 for sign in (1, -1))
    is_apart = (polarity[i] != polarity[j]) & (fraction[i] == fraction[j]) & ~(positive & negative).any()
    pairs["rt_error"] = np.where(is_apart, rt[j] - rt[i], pairs["rt_error"])
    return pairs[is_apart | (pairs["shared"] > 0)].reset_index(drop=True)


def _compare(ions: Ions, i: np.ndarray, j: np.ndarray) -> pd.DataFrame:
    a, b = ions.intensities[i].toarray(), ions.intensities[j].toarray()
    both = (a > 0) & (b > 0)
    shared, pair = both.sum(axis=1), np.arange(len(i))
    gaps = np.sort(np.where(both, (ions.apexes[j] - ions.apexes[i]).toarray(), np.nan), axis=1)
    count = np.maximum(shared, 1)

    def centred(values: np.ndarray) -> np.ndarray:
        logs = np.log(np.where(both, values, 1), dtype=np.float64)
        return (logs - (logs.sum(axis=1) / count)[:, None]) * both

    x, y = centred(a), centred(b)
    xx, yy, xy = (np.einsum("ij,ij->i", *it) / np.maximum(shared - 1, 1) for it in ((x, x), (y, y), (x, y)))
    known = np.where((shared >= _FEWEST_TO_CORRELATE) & (xx * yy > 1e-16), 1, np.nan)
    correlation = known * xy / np.sqrt(np.maximum(xx * yy, 1e-16))
    return pd.DataFrame(
        {
            "shared": shared,
            "overlap": shared / np.maximum(np.minimum((a > 0).sum(axis=1), (b > 0).sum(axis=1)), 1),
            "rt_error": (gaps[pair, (count - 1) // 2] + gaps[pair, count // 2]) / 2,
            "correlation": np.clip(correlation, -_HIGHEST_CORRELATION, _HIGHEST_CORRELATION),
            "variation": known * np.sqrt(np.minimum(xx, yy)),  # of the steadier ion's log intensity
            "ratio_variation": known * np.sqrt(np.maximum(xx + yy - 2 * xy, 0)),
        }
    )
