"""Sorts the interleaved scans of one polarity and voltage into kinds, which have to be traced apart.

A method may alternate full scans with SIM, stitch several windows, spread the boxes of BoxCar over several scans, or
fragment all ions in every second scan and still call it MS1. Where the file's labels do not say so, the spectra do.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mslib._arrays import nearest
from mslib.chromatogram.instrument.mz_error import SAME_ION
from mslib.chromatogram.peak_width_and_noise import scan_interval
from mslib.chromatogram.spool import Centroids
from mslib.scans import Series, Window

FRAGMENT_SCANS = "scans of fragmented ions, labelled MS1, skipped"
RARE_SCANS = "scans of windows that are seldom visited skipped"
UNLABELLED_KINDS = "kinds of scan that alternate without a label, traced apart"

# All of these values are empirical. Looser ones recognise more methods, and may divide or discard ordinary MS1 scans.
# Scans that are labelled with their windows.
SAME_WINDOW = 0.9  # scan windows that share this much of their joint range are one
MAX_WINDOWS = 200  # more are not a method's windows but, say, each scan's own lowest and highest m/z
MIN_VISITS = 3  # scans of a window; fewer cannot hold a feature
MIN_REGULAR = 0.8  # in a method's cycle, this fraction of the returns to a window come at its two commonest intervals
# Unlabelled cycles, which are found from the similarity of spectra.
LONGEST_CYCLE, MIN_CYCLES = 6, 3  # scans in a cycle, and how many of the longest cycles a run needs
COMPARED_CYCLES, COMPARED_IONS = 16, 50  # more would be slower and steadier
CLEARLY_MORE_ALIKE = 0.15  # in the real runs tested, no scan is more like a later one than like the next by 0.03
SURVIVING_SHARE, SURVIVING_INTENSITY = 0.2, 0.6  # the precursors that a fragment scan still shows, and at most how high
# Alternating low and high collision energy (MS^E), which is found from a zigzag in the total ion current.
ZIGZAG_SCANS, MIN_NON_EMPTY = 60, 0.9  # the fewest scans in which it is sought, and the fraction that need signal
IRREGULAR_STEP = 0.1  # the fraction by which the time between two scans departs from the usual
TURN_COSTS = (4.0, 40.0)  # of the phase, at such a step and elsewhere; an ion that does not fragment gains up to 20
ZIGZAG_LAGS = range(3, 13)  # scans between two that should agree in phase, and that share no point
ZIGZAG_AGREEMENT, ZIGZAG_RATIO = 2.0, 1.12  # real MS^E runs have 2.7 and 1.2 or more, others under 0.7 and 1.03
# Choosing among overlapping windows. These values only rank the windows.
ISOTOPE_SPACING = 1.05  # Da at charge 1, with room for error
SLOWEST_OWNER = 3.0  # times the interval of the quickest kind of scan; a slower one samples peaks too sparsely
MAX_SCAN_DISTANCE = 10  # scan intervals; further from its nearest scan, a window was not being acquired
LOWER_EDGE_MERIT = 0.25  # at a window's lower edge an ion may be the isotope of one outside
TIE_BREAK = 1e-3  # small, so that speed and width decide only between windows that hold the envelope equally


def split_into_kinds(peaks: Centroids, labels: Sequence[Series], notes: Counter[str]) -> list[Centroids]:
    """A map for each kind of survey scan. `labels` has each scan's own window, segments and energy."""
    kinds = _labelled_kinds(labels)
    if not kinds:
        return _unlabelled_kinds(peaks, notes)
    maps, most = [], max(map(len, kinds.values()))
    for label, scans in kinds.items():
        if any(other.energy < label.energy and _same_window(other.window, label.window) for other in kinds):
            notes[FRAGMENT_SCANS] += len(scans)
        elif len(scans) < MIN_VISITS <= most:
            notes[RARE_SCANS] += len(scans)
        else:
            maps.append(replace(peaks.select_scans(np.array(scans)), series=label))
    return maps


def _labelled_kinds(labels: Sequence[Series]) -> dict[Series, list[int]]:
    """The scans of each label where the instrument keeps returning to them; otherwise nothing."""
    distinct = Counter(labels)
    are_stated = all(label.segments for label in distinct)  # by the method, and not taken from each scan's content
    if len(distinct) == 1 or (len(distinct) > MAX_WINDOWS and not are_stated):
        return {}
    leaders: list[Series] = []
    leader_of = {}
    for label, _ in distinct.most_common():
        leader_of[label] = next((other for other in leaders[:MAX_WINDOWS] if _same_kind(label, other)), label)
        leaders += [label] if leader_of[label] is label else []
    order = [leader_of[label] for label in labels]
    kinds: dict[Series, list[int]] = {}
    for scan, label in enumerate(order):
        kinds.setdefault(label, []).append(scan)
    visits = 1 + sum(before != after for before, after in zip(order, order[1:]))
    is_interleaved = visits >= 2 * len(kinds) or (are_stated and visits > len(kinds) + 1)
    has_energies = len({label.energy for label in kinds}) > 1
    return kinds if is_interleaved and (are_stated or has_energies or _revisits_regularly(kinds)) else {}


def _same_kind(one: Series, other: Series) -> bool:
    has_boxes = len(one.segments) > 1 or len(other.segments) > 1
    same_range = one.segments == other.segments if has_boxes else _same_window(one.window, other.window)
    return same_range and one.energy == other.energy


def _same_window(one: Window | None, other: Window | None) -> bool:
    if one is None or other is None:
        return one is other
    return min(one[1], other[1]) - max(one[0], other[0]) >= SAME_WINDOW * (max(one + other) - min(one + other))


def _revisits_regularly(kinds: dict[Series, list[int]]) -> bool:
    """A method cycles through its windows; ranges that merely follow each scan's content come in no order."""
    steps = [Counter(np.diff(scans).tolist()) for scans in kinds.values()]
    usual = sum(count for step in steps for _, count in step.most_common(2))
    return usual >= MIN_REGULAR * sum(step.total() for step in steps)


def _unlabelled_kinds(peaks: Centroids, notes: Counter[str]) -> list[Centroids]:
    cycle = _cycle_length(peaks)
    if cycle == 1:
        is_weak = _weak_alternate_scans(peaks)
        if is_weak.any():
            notes[FRAGMENT_SCANS] += int(is_weak.sum())
        return [peaks.select_scans(np.flatnonzero(~is_weak)) if is_weak.any() else peaks]
    kind = _kind_of_each_scan(peaks, cycle)
    maps = [peaks.select_scans(np.flatnonzero(kind == number)) for number in np.unique(kind)]
    for survey, other in (maps, maps[::-1]) if len(maps) == 2 else ():
        if _holds_fragments(other, survey):
            notes[FRAGMENT_SCANS] += len(other.rt)
            return [survey]
    notes[UNLABELLED_KINDS] += len(maps)
    return maps


def _weak_alternate_scans(peaks: Centroids) -> np.ndarray:
    """Which scans are the troughs of an ion current that zigzags all through the run; none if it does not.

    That is all that shows of a high-energy function (MS^E) whose fragments lie outside the m/z that were kept.
    """
    current, count = peaks.summary.ion_current, len(peaks.rt)
    if count < ZIGZAG_SCANS or np.count_nonzero(current) < MIN_NON_EMPTY * count:
        return np.zeros(count, bool)
    parity = 1 - 2 * (np.arange(count) % 2)
    even_over_odd = -parity * np.pad(np.diff(np.log(np.maximum(current, current[current > 0].min())), 2), 1) / 2
    signs = np.sign(even_over_odd)
    if np.mean([np.mean(signs[:-lag] * signs[lag:]) for lag in ZIGZAG_LAGS]) * np.sqrt(count) < ZIGZAG_AGREEMENT:
        return np.zeros(count, bool)
    steps = np.diff(peaks.rt, prepend=peaks.rt[0])
    is_irregular = np.abs(steps - np.median(steps)) > IRREGULAR_STEP * np.median(steps)
    phase = _phases(np.clip(even_over_odd, -1, 1), np.where(is_irregular, *TURN_COSTS))
    return (np.median(phase * even_over_odd) > np.log(ZIGZAG_RATIO)) & (phase * parity < 0)


def _phases(evidence: np.ndarray, turn_costs: np.ndarray) -> np.ndarray:
    """The sequence of 1 and -1 that agrees best with the evidence, less the cost of each turn (Viterbi's algorithm).

    The phase turns over where a lock-mass scan is put in. It only seems to while an ion elutes that does not fragment.
    """
    lead, leads = 0.0, []  # of the best sequence that ends in 1 over the best that ends in -1
    for value, cost in zip(evidence.tolist(), turn_costs.tolist()):
        leads.append(lead := min(max(lead, -cost), cost) + 2 * value)
    phase = np.full(len(leads), 1 if lead >= 0 else -1)
    for scan in range(len(leads) - 2, -1, -1):
        phase[scan] = np.sign(leads[scan]) if abs(leads[scan]) > turn_costs[scan + 1] else phase[scan + 1]
    return phase


def _strongest_ions(peaks: Centroids, scan: int) -> tuple[np.ndarray, np.ndarray]:
    mz, intensity = peaks.scan(scan)
    chosen = np.sort(np.argpartition(intensity, max(len(mz) - COMPARED_IONS, 0))[-COMPARED_IONS:])
    return mz[chosen], intensity[chosen].astype(np.float64)


def _intensities_at(mz: np.ndarray, spectrum: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Zero where the spectrum has no such ion."""
    if not len(spectrum[0]):
        return np.zeros(len(mz))
    found = nearest(spectrum[0], mz)
    return spectrum[1][found] * (np.abs(spectrum[0][found] - mz) < SAME_ION * mz)


def _similarity(one: tuple[np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray]) -> float:
    """The Jaccard index of two spectra, on the roots of their intensities."""
    shared = np.sqrt(np.minimum(one[1], _intensities_at(one[0], other))).sum()
    return float(shared / max(np.sqrt(one[1]).sum() + np.sqrt(other[1]).sum() - shared, 1e-30))


def _cycle_length(peaks: Centroids) -> int:
    """The fewest scans after which a spectrum is clearly more like itself than like those between; 1 if none is."""
    if len(peaks.rt) < MIN_CYCLES * LONGEST_CYCLE:
        return 1
    # Evenly spaced in the number of points, so that an empty start or end of the run has no influence.
    firsts = np.searchsorted(peaks.offsets, np.linspace(0, peaks.size, COMPARED_CYCLES + 2)[1:-1])
    similarity = []
    for first in np.unique(np.minimum(firsts, len(peaks.rt) - LONGEST_CYCLE - 1)):
        spectra = [_strongest_ions(peaks, first + lag) for lag in range(LONGEST_CYCLE + 1)]
        similarity.append([_similarity(spectra[0], later) for later in spectra[1:]])
    by_lag = np.array(similarity)
    gain = np.median(by_lag[:, 1:] - np.maximum.accumulate(by_lag, axis=1)[:, :-1], axis=0)
    return 2 + int(np.argmax(gain)) if len(by_lag) >= MIN_VISITS and gain.max() > CLEARLY_MORE_ALIKE else 1


def _kind_of_each_scan(peaks: Centroids, cycle: int) -> np.ndarray:
    """The next kind in the cycle, unless a scan is clearly more like another, as after one that was left out."""
    kinds = np.arange(len(peaks.rt)) % cycle
    latest = [_strongest_ions(peaks, scan) for scan in range(cycle)]
    for scan in range(cycle, len(kinds)):
        spectrum = _strongest_ions(peaks, scan)
        similarity = np.array([_similarity(spectrum, earlier) for earlier in latest])
        similarity[(kinds[scan - 1] + 1) % cycle] += CLEARLY_MORE_ALIKE
        kinds[scan] = np.argmax(similarity)
        latest[kinds[scan]] = spectrum
    return kinds


def _holds_fragments(peaks: Centroids, survey: Centroids) -> bool:
    """Whether the survey's strong ions are there but much weaker, beside strong ions that the survey lacks."""
    surviving, own = [], []
    for scan in np.unique(np.linspace(0, len(survey.rt) - 1, COMPARED_CYCLES).astype(int)):
        beside = int(nearest(peaks.rt, survey.rt[scan]))
        precursors, products = _strongest_ions(survey, scan), _strongest_ions(peaks, beside)
        surviving += list(_intensities_at(precursors[0], peaks.scan(beside)) / precursors[1])
        own += list(_intensities_at(products[0], survey.scan(scan)) < products[1] * SURVIVING_INTENSITY)
    ratios = np.array(surviving)[np.array(surviving) > 0]
    if len(ratios) <= SURVIVING_SHARE * len(surviving):
        return False
    return bool(np.median(ratios) < SURVIVING_INTENSITY and np.mean(own) > SURVIVING_SHARE)


def best_scan_kind(maps: Sequence[Centroids], mz: np.ndarray, rt: np.ndarray) -> np.ndarray:
    """For each place, the number of the map that measures an ion there best, or -1 if none was scanned there.

    An envelope should lie whole inside a window. Of the windows in which it does, the narrowest is the most
    sensitive. The choice depends on the method alone, so all runs take an ion from the same kind of scan.
    """
    best, owner = np.zeros(len(mz)), np.full(len(mz), -1)
    intervals = np.nan_to_num([scan_interval(peaks) for peaks in maps], nan=np.inf)
    for number, peaks in enumerate(maps):
        if not peaks.size:
            continue
        is_scanned = np.abs(peaks.rt[nearest(peaks.rt, rt)] - rt) <= MAX_SCAN_DISTANCE * intervals[number]
        is_quick = intervals[number] <= SLOWEST_OWNER * intervals.min()
        for low, high in peaks.series.segments or [peaks.series.window or peaks.summary.mz_range]:
            whole = np.minimum((high - mz) / (2 * ISOTOPE_SPACING), 1)
            whole = whole * np.where(mz - low > ISOTOPE_SPACING, 1, LOWER_EDGE_MERIT)
            merit = is_scanned * (low <= mz) * (mz <= high) * (whole + TIE_BREAK * (1 + is_quick / (1 + high - low)))
            owner[merit > best], best = number, np.maximum(merit, best)
    return owner


def is_best_measured(maps: Sequence[Centroids], peaks: Centroids, mz: np.ndarray, rt: np.ndarray) -> np.ndarray:
    """Which places of `peaks` no other map of its polarity and voltage measures better."""
    rivals = [it for it in maps if it.series[:2] == peaks.series[:2]]
    if len(rivals) == 1 or not (peaks.series.window or peaks.series.segments):
        return np.ones(len(mz), bool)
    return np.isin(best_scan_kind(rivals, mz, rt), [-1, [it is peaks for it in rivals].index(True)])
