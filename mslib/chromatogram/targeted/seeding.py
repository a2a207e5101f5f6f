"""Extracts ions that are known to be in a run, such as identified peptides, although no feature was detected for them.

A seed is an ion's m/z and charge, and a time at which it elutes. Nearly all seeds are present, so a false discovery
rate would let any noise pass. What is limited instead is the share of decoy masses that would get a value.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._arrays import ranges
from mslib._jit import kernel
from mslib.chromatogram.detect.isotope_fit import envelope_over_monoisotopic
from mslib.chromatogram.detect.workspace import detection_limits
from mslib.chromatogram.instrument.mass_precision import CARBON_13
from mslib.chromatogram.instrument.mz_error import MATCH_CHI_SQUARE, TOLERANCE_SIGMAS, MassPrecision
from mslib.chromatogram.peak_width_and_noise import USUAL_WIDTH, scan_interval
from mslib.chromatogram.slices import slices_of
from mslib.chromatogram.spool import BAND
from mslib.chromatogram.targeted.extraction import COLUMNS, MIN_SCORE, extract_ions
from mslib.chromatogram.targeted.run_maps import RunMaps, Search
from mslib.params.base import Tolerance
from mslib.scans import PeakMap

# Peak widths between a seed's time and the apex, at most. It is four standard deviations of a spectrum that is taken
# anywhere on a peak, whose own is 0.42 widths.
APEX_REACH = 1.7
_WIDTHS = (1.0, 0.5, 2.0)  # that are tried, relative to the expected one; they span nearly all peaks of a real run
_DECOYS = 2000  # in a run, at least; twenty of them then lie above a threshold of 1%
_DECOYS_OF_A_LISTED = 5  # at least; with fewer, the best of a long list of absent ions would often beat them all
# In Da. Peptide masses form clusters 1.0005 Da apart, and decoys have to lie among them, so the small steps that make
# more decoys stay well within a cluster. They keep clear of the ion's own isotopes, and near to its background.
_DECOY_SHIFTS = np.add.outer(
    0.008 * np.array([0, 1, -1, 2, -2, 3, -3]), 1.0005 * np.outer(np.arange(6, 100, 2), [-1, 1]).ravel()
).ravel()
# A feature at a seed's second isotope is that ion's, unless it is this many times as intense as the ion's isotopes
# should be. Empirical: averagine errs by less.
_MAX_OVER_ISOTOPES = 2.0
_TIME_STEPS = np.outer(np.arange(2, 22), [-1, 1]).ravel()  # in windows; the next one would hold a peak's own tail
# A peak that is sought in a window has to be so many times as high as the median of its XIC within so many peak widths.
# The first is the usual limit of detection, and the second is empirical.
_MIN_OVER_BACKGROUND, _BACKGROUND_WIDTHS = 3.0, 8
_MUCH_LARGER = 1.5  # empirical: two fits of one whole peak differ by less
NONE = -1


def extract_seeds(
    maps: RunMaps,
    seeds: pd.DataFrame,
    detected: pd.DataFrame,
    tolerance: Tolerance,
    decoy_rate: float,
    is_listed: bool = False,
) -> pd.DataFrame:
    """The seeds that are found, under their index: COLUMNS, `fwhm`, `polarity`, `supersedes` and `decoy_share`.

    Seeds are targets as for `extract_ions`, with `is_precursor` set if the ion was picked for a spectrum at that time.
    Detection sometimes misses an ion's first isotope, and reports the others as a feature.
    Then `supersedes` is that feature's label in `detected`, and otherwise NONE. A feature that
    `is_claimed` is known to be an ion of its own. Seeds may have an `rt_window` and an `mz_tolerance` (in Da), if
    their places are only known so roughly.

    An ion that `is_listed` may be absent from a run that has background at its m/z, which no other mass shows. So it
    has decoys in time too, and its `decoy_share`, the share that score as well, is the higher of the two kinds'.
    """
    found, decoys = list[tuple[Search, pd.DataFrame]](), ([np.zeros(0)], [np.zeros(0)])
    seeds = seeds.assign(fwhm=seeds["fwhm"].fillna(detected["fwhm"].median()))
    for_each = max(-(-_DECOYS // max(len(seeds), 1)), _DECOYS_OF_A_LISTED * is_listed)
    for search in maps.searches(seeds, detected):
        if count := len(search.targets):
            in_mass, in_time = _decoys(search, for_each), _decoys_in_time(search, for_each * is_listed)
            both = pd.concat([search.targets, in_mass, in_time], ignore_index=True)
            both = both.fillna({"fwhm": USUAL_WIDTH * scan_interval(search.peaks)})
            if "rt_window" in both:
                both = _at_strongest_signal(search, both)
                search = search._replace(targets=both[:count].set_axis(search.targets.index))
            both = _extract(search, both, tolerance)
            found.append((search, both[:count].set_axis(search.targets.index)))
            for kind, scores in zip(decoys, np.split(both["score"].to_numpy()[count:], [len(in_mass)])):
                kind.append(scores)
    lowest = score_to_beat(np.concatenate(decoys[0]), decoy_rate)
    values = [
        _whole_peaks(search, it[it["score"] > lowest], tolerance).assign(polarity=search.raw.series.polarity)
        for search, it in found
    ]
    nothing = pd.DataFrame(columns=[*COLUMNS, "fwhm", "polarity", "supersedes"], dtype=float)
    passed = pd.concat([it for it in values if len(it)] or [nothing]).astype({"supersedes": int})
    shares = (_share_reaching(np.concatenate(kind), passed["score"].to_numpy()) for kind in decoys)
    return passed.assign(decoy_share=np.maximum(*shares))


def _share_reaching(decoys: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return (len(decoys) - np.searchsorted(np.sort(np.fmax(decoys, MIN_SCORE)), scores)) / max(len(decoys), 1)


def score_to_beat(decoys: np.ndarray, rate: float) -> float:
    """A higher score has an empirical p-value, (decoys that reach it + 1) / (decoys + 1), of at most `rate`."""
    allowed = int(rate * (len(decoys) + 1)) - 1
    descending = np.sort(np.append(np.fmax(decoys, MIN_SCORE), MIN_SCORE))[::-1]
    return float(descending[allowed]) if allowed >= 0 else np.inf


def _decoys(search: Search, for_each: int) -> pd.DataFrame:
    seeds = search.targets
    decoys = seeds.iloc[np.repeat(np.arange(len(seeds)), min(for_each, len(_DECOY_SHIFTS)))]
    decoys = decoys.assign(mz=decoys["mz"] + np.resize(_DECOY_SHIFTS, len(decoys)) / np.maximum(decoys["charge"], 1))
    return decoys[decoys["mz"].between(*search.raw.summary.mz_range)]


def _decoys_in_time(search: Search, for_each: int) -> pd.DataFrame:
    """At each seed's own m/z, in the nearest windows that keep clear of its own and lie within the run."""
    seeds, times = search.targets, search.peaks.rt
    fwhm = seeds["fwhm"].fillna(USUAL_WIDTH * scan_interval(search.peaks)).to_numpy(float)
    step = 2 * np.fmax(np.asarray(seeds.get("rt_window", np.nan), float), APEX_REACH * fwhm)
    rt = seeds["rt"].to_numpy(float)[:, None] + np.outer(step, _TIME_STEPS)
    is_inside = (rt >= times[0]) & (rt <= times[-1])
    is_taken = is_inside & (is_inside.cumsum(axis=1) <= for_each)
    return seeds.iloc[np.nonzero(is_taken)[0]].assign(rt=rt[is_taken])


def _at_strongest_signal(search: Search, targets: pd.DataFrame) -> pd.DataFrame:
    """Moves each target to the m/z and time at which its smoothed XIC is highest within its tolerances.

    The time is NaN if that does not stand out from the background. Otherwise the log of their ratio is its
    `prominence`, which adds to its score, because the fit alone likes a ripple as well as a tall peak that tails.
    """
    peaks, margin = search.peaks, float(np.nan_to_num(targets["mz_tolerance"].max()))
    moved, limit = np.empty((3, len(targets))), float(np.median(detection_limits(peaks)))
    for part, own in slices_of(peaks, targets["mz"].to_numpy(float), margin):
        moved[:, own] = _strongest_signal(part.read(peaks), targets.iloc[own], limit)
    return targets.assign(mz=moved[0], rt=moved[1], mz_tolerance=np.nan, prominence=moved[2])


def _strongest_signal(peaks: PeakMap, targets: pd.DataFrame, limit: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    mz, rt, window, fwhm = targets[["mz", "rt", "rt_window", "fwhm"]].to_numpy(float, True).T
    order, reach = np.argsort(peaks.mz, kind="stable"), targets["mz_tolerance"].to_numpy(float)
    first, stop = np.searchsorted(peaks.mz[order], [mz - reach, mz + reach])
    begin, end = np.searchsorted(peaks.rt, [rt - window, rt + window])
    widths = np.ceil(fwhm / scan_interval(peaks)).astype(int)  # in scans
    rt, prominence = np.full(len(mz), np.nan), np.zeros(len(mz))
    for at in np.flatnonzero((first < stop) & (begin < end)):
        points, width = order[first[at] : stop[at]], widths[at]
        scans = np.searchsorted(peaks.offsets, points, "right") - 1
        xic = np.sqrt(np.bincount(scans, peaks.intensity[points], len(peaks.rt)))  # the root tames spikes
        smooth = np.convolve(xic, np.bartlett(2 * width + 1) / width)[width:-width] ** 2
        apex, around = begin[at] + smooth[begin[at] : end[at]].argmax(), _BACKGROUND_WIDTHS * width
        background = np.median(smooth[max(apex - around, 0) : apex + around])
        if smooth[apex] > _MIN_OVER_BACKGROUND * background:
            top = points[np.abs(scans - apex) <= width]
            mz[at], rt[at] = peaks.mz[top[peaks.intensity[top].argmax()]], peaks.rt[apex]
            prominence[at] = np.log(max(smooth[apex] / max(background, limit), 1))
    return mz, rt, prominence


def _extract(search: Search, targets: pd.DataFrame, tolerance: Tolerance) -> pd.DataFrame:
    found = _best_fit(search, targets, search.detected, tolerance).assign(supersedes=NONE)
    suspects = _at_second_isotope(targets, search.detected[search.detected["is_claimed"] == 0], tolerance)
    if len(suspects):
        whole = _best_fit(search, targets.loc[suspects.index], search.detected.drop(suspects.unique()), tolerance)
        mass = (targets["mz"] * targets["charge"])[suspects.index].to_numpy()
        isotopes = whole["intensity"] * (1 - 1 / envelope_over_monoisotopic(mass))
        is_own = search.detected["intensity"][suspects].to_numpy() <= _MAX_OVER_ISOTOPES * isotopes
        found.loc[whole.index[is_own]] = whole.assign(supersedes=suspects)[is_own]
    score = found["score"] + targets.get("prominence", 0.0)
    return found.assign(score=score - targets["is_precursor"] * _precursor_misfit(search, targets, tolerance))


def _whole_peaks(search: Search, found: pd.DataFrame, tolerance: Tolerance) -> pd.DataFrame:
    """A spectrum may come from the foot of a peak. So each value moves on to a much larger one that it touches."""
    found, moving = found.copy(), found.index
    detected = search.detected[~search.detected.index.isin(found["supersedes"])]
    while len(moving):
        here, seeds = found.loc[moving], search.targets.loc[moving]
        width = np.fmax(seeds["fwhm"], here["fwhm"])
        steps = [seeds.assign(rt=here["rt"] + side * APEX_REACH * width, fwhm=width) for side in (-1, 1)]
        there = _best_fit(search, pd.concat(steps), detected, tolerance)
        here = pd.concat([here, here])
        touches = (there["rt_start"] <= here["rt_end"]) & (there["rt_end"] >= here["rt_start"])
        is_better = touches & (there["score"] > 0) & (there["intensity"] > _MUCH_LARGER * here["intensity"])
        there = there.assign(
            rt_start=np.minimum(there["rt_start"], here["rt_start"]), rt_end=np.maximum(there["rt_end"], here["rt_end"])
        )[is_better].sort_values("intensity", kind="stable")
        there = there[~there.index.duplicated(keep="last")].drop(columns="score")
        found.loc[moving := there.index, there.columns] = there
    return found


def _precursor_misfit(search: Search, targets: pd.DataFrame, tolerance: Tolerance) -> np.ndarray:
    """A precursor shows in a survey scan next to its spectrum. This is the log likelihood lost in the better one."""
    mz, rt, misfit = targets["mz"].to_numpy(), targets["rt"].to_numpy(), np.empty(len(targets))
    for part, own in slices_of(search.peaks, mz, BAND):
        misfit[own] = _least_chi_square(part.read(search.peaks), search.precision, mz[own], rt[own], tolerance) / 2
    return misfit


def _least_chi_square(
    peaks: PeakMap, precision: MassPrecision, mz: np.ndarray, rt: np.ndarray, tolerance: Tolerance
) -> np.ndarray:
    after, chi_square = np.searchsorted(peaks.rt, rt), np.full(len(mz), float(MATCH_CHI_SQUARE))
    for scan in np.clip([after - 1, after], 0, len(peaks.rt) - 1) if peaks.size else ():
        point = _nearest_points(peaks.mz, peaks.offsets[scan], peaks.offsets[scan + 1], mz)
        spread = np.hypot(precision.deviation(mz, peaks.intensity[point]), tolerance.at(mz) / TOLERANCE_SIGMAS)
        chi_square = np.where(point < 0, chi_square, np.fmin(chi_square, ((peaks.mz[point] - mz) / spread) ** 2))
    return chi_square


@kernel
def _nearest_points(mz: np.ndarray, starts: np.ndarray, stops: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each wanted m/z, the nearest centroid between its start and stop, or -1 if there is none."""
    points = np.full(len(wanted), -1)
    for at in range(len(wanted)):
        if starts[at] < stops[at]:
            above = min(starts[at] + np.searchsorted(mz[starts[at] : stops[at]], wanted[at]), stops[at] - 1)
            below = max(above - 1, starts[at])
            points[at] = below if mz[below] + mz[above] > 2 * wanted[at] else above
    return points


def _best_fit(search: Search, targets: pd.DataFrame, detected: pd.DataFrame, tolerance: Tolerance) -> pd.DataFrame:
    """The score is NaN where nothing was found."""
    tried = pd.concat([targets.assign(fwhm=it * targets["fwhm"]) for it in _WIDTHS], ignore_index=True)
    tried["rt_tolerance"] = APEX_REACH * np.maximum(tried["fwhm"].to_numpy(), np.tile(targets["fwhm"], len(_WIDTHS)))
    found = extract_ions(search.peaks, tried, tolerance, np.nan, detected, search.precision).assign(fwhm=tried["fwhm"])
    is_near = (found["mz"] - tried["mz"]).abs() <= tolerance.at(tried["mz"].to_numpy())
    found["score"] = found["score"].where(is_near & (found["intensity"] > 0))
    best = found["score"].fillna(-np.inf).to_numpy().reshape(len(_WIDTHS), -1).argmax(axis=0)
    return found.iloc[best * len(targets) + np.arange(len(targets))].set_axis(targets.index)


def _at_second_isotope(targets: pd.DataFrame, detected: pd.DataFrame, tolerance: Tolerance) -> pd.Series:
    """For the targets that have one, the label of the feature of their charge that elutes there with them."""
    detected, (charge, rt, fwhm) = detected.sort_values("mz"), targets[["charge", "rt", "fwhm"]].to_numpy(float).T
    mz = targets["mz"].to_numpy() + CARBON_13 / np.maximum(charge, 1)
    first, stop = np.searchsorted(detected["mz"], [mz - tolerance.at(mz), mz + tolerance.at(mz)])
    target, near = np.repeat(np.arange(len(mz)), stop - first), detected.iloc[ranges(first, stop)]
    away = np.abs(near["rt"].to_numpy() - rt[target])
    fits = (near["charge"].to_numpy() == charge[target]) & (charge[target] > 0) & (away <= APEX_REACH * fwhm[target])
    labels = pd.Series(near.index[fits], targets.index[target[fits]]).iloc[np.argsort(away[fits], kind="stable")]
    return labels[~labels.index.duplicated()]
