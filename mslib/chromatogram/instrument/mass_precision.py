"""Estimates a run's m/z precision from the ions that recur in consecutive scans.

The estimate can collapse, for instance where scans were averaged. It is therefore widened unless the strong ions can be
traced within it and their 13C isotopes lie within it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mslib._arrays import nearest, order_by
from mslib.chromatogram.instrument.mz_error import MIN_MZ_SCATTER, TOLERANCE_SIGMAS, UNIT_RESOLUTION, MassPrecision
from mslib.chromatogram.instrument.sampling_grid import SAME_SAMPLE, find_grid
from mslib.chromatogram.spool import Centroids
from mslib.mz import REFERENCE_MZ
from mslib.params.base import Tolerance

CARBON_13 = 1.003355  # Da, the mass of 13C less that of 12C
QUARTILE_DEVIATION, MEDIAN_DEVIATION = 0.3186, 0.6745  # the 25% and 50% quantiles of |z| for a standard normal z
DECOY_SHIFT = 0.41  # Da; this is no isotope spacing, so a centroid at that distance is there by chance
SAME_NOMINAL_MASS = 0.45  # Da, just under half the distance between nominal masses

# The remaining values are empirical. The sample sizes trade time against the steadiness of the estimate.
MIN_SAMPLED_SCANS, SAMPLED_SCANS, SAMPLED_POINTS = 12, 600, 40_000
ISOTOPE_SCANS, ISOTOPE_IONS = 30, 100  # the scans, and the ions in each, whose isotopes are checked
STRONG_ONE_IN, MIN_STRONG = 50, 100  # the strong centroids are the top 2%, or else the top hundred
CALIBRANTS, MIN_CALIBRANTS = 51, 5  # the strongest ions of a scan, whose median shift is its change of calibration
# Pairing centroids between scans. Looser limits find more true pairs and more chance ones.
MAX_INTENSITY_RATIO = 4  # between the two centroids of a pair
EXCESS_SIGMAS, EXCESS_PSEUDOCOUNT = 3.5, 3  # the pairs have to outnumber the decoy pairs by this much Poisson noise
# Fitting the scatter in bands of intensity. More bands follow it more closely, and each is noisier.
BAND_EDGES = (0.04, 0.1, 0.2, 0.35, 0.55, 0.75)  # fractions of the pairs, from the most intense down
MIN_PAIRS_FOR_BANDS = 1000
MIN_MATCHED = 0.1  # a band with a smaller fraction of true pairs is noise, and ends the fit
EXTRAPOLATION = 0.7  # the fit is trusted down to this fraction of the median intensity of the weakest band
EM_STEPS, EM_WINDOW = 12, 12  # the iterations, and the range that is fitted in units of the starting scatter
EM_FIRST_WEIGHT, EM_MAX_WEIGHT = 0.7, 0.98  # of the normal component; some weight always stays with the outliers
MIN_CONSTANT_SHARE = 0.5  # of the lowest variance seen; it keeps the fit from making intense ions free of error
# Limits of the estimate.
MAX_SCATTER = 0.15  # Da; a wider tolerance would join nominal masses
MIN_GRID_STEPS = 0.65  # at unit resolution, where weak centroids often jump several grid steps (as in faahKO)
AT_FLOOR = 1.01  # an estimate within this factor of MIN_MZ_SCATTER has collapsed onto it
# Estimating the resolving power from the gaps between the centroids of a scan.
MIN_GAPS, MAX_INVERSE_RESOLVING_POWER = 1000, 60e-6  # a sparse run has no close centroids, whatever its resolution
GAP_QUANTILE = 0.003  # the search starts at this quantile, above the stray gaps between weak peaks
GAP_RANGE, GAP_STEPS, GAP_BANDWIDTH = 4, 29, 1.2  # it spans this factor; a wider band is steadier and less sharp
# Checking the estimate. Stricter checks catch more collapsed estimates and widen more sound ones.
ISOTOPE_SPREAD = 0.0005  # Da by which 15N and 2H move the second isotope from CARBON_13
CHECKED_CHARGES = 3
ION_BINS_PER_DA = 20  # ions within one such bin count once
# This fraction of the recurring strong ions must lie within the tolerance. In the real runs tested it lies within half.
MIN_TRACEABLE = 0.75
# The isotopes' error over the expected one. Those runs reach 2.6, and 5.8 or more when put on an irregular grid.
ISOTOPE_EXCESS = 3.0


class Neighbours(NamedTuple):
    """Pairs of a centroid and the nearest centroid of the next scan, where the two are of similar intensity."""

    mz: np.ndarray
    intensity: np.ndarray
    difference: np.ndarray  # Da
    shift: np.ndarray  # the part of it that all the scan's centroids share, from a change of calibration
    decoy: np.ndarray  # Da to the nearest centroid of a decoy: an unrelated scan, shifted in m/z

    def only(self, chosen: np.ndarray) -> Neighbours:
        return Neighbours(*(column[chosen] for column in self))


def estimate_mass_precision(peaks: Centroids, tolerance: Tolerance | None = None) -> MassPrecision:
    """The run's m/z precision, or the one that a user's tolerance implies. If no ions recur it is 3 ppm."""
    scans = sampled_scans(peaks)
    inverse_resolving_power = _inverse_resolving_power(peaks, scans)
    if tolerance is not None:
        return MassPrecision(
            tolerance.relative / TOLERANCE_SIGMAS,
            tolerance.absolute / TOLERANCE_SIGMAS,
            inverse_resolving_power=inverse_resolving_power,
        )
    pairs = _neighbours(peaks, scans)
    near = pairs.only(np.abs(pairs.difference) < SAME_NOMINAL_MASS)
    grid = find_grid(near.mz, near.difference - near.shift)
    usual = MassPrecision(inverse_resolving_power=inverse_resolving_power, grid_scale=grid.scale, grid_power=grid.power)
    scatter = _fit_scatter(pairs, usual) or usual
    if scatter.deviation(REFERENCE_MZ, scatter.min_intensity) < AT_FLOOR * MIN_MZ_SCATTER * REFERENCE_MZ:
        # No weak centroid is that precise. On an irregular grid many m/z repeat exactly, so refit without those.
        scatter = _fit_scatter(pairs.only(np.abs(pairs.difference) > SAME_SAMPLE * pairs.mz), usual) or scatter
    return _widen_for_isotopes(scatter, peaks, scans)


def sampled_scans(peaks: Centroids) -> np.ndarray:
    """Evenly spread triples of non-empty scans: a scan, the next one, and a distant one that serves as a decoy."""
    filled = np.flatnonzero(np.diff(peaks.offsets))
    if len(filled) < 2:
        return np.zeros((0, 3), np.int64)
    count = int(np.clip(SAMPLED_POINTS * len(filled) // peaks.size, MIN_SAMPLED_SCANS, SAMPLED_SCANS))
    first = np.unique(np.linspace(0, len(filled) - 2, count).astype(int))
    return filled[np.column_stack([first, first + 1, (first + len(filled) // 4) % len(filled)])]


def _strong_threshold(intensity: np.ndarray) -> float:
    """The intensity from which a centroid counts as strong."""
    return float(np.sort(intensity)[-max(len(intensity) // STRONG_ONE_IN, MIN_STRONG) :].min(initial=np.inf))


def _inverse_resolving_power(peaks: Centroids, scans: np.ndarray) -> float:
    """The relative m/z difference at which two ions give separate centroids half of the time.

    Gaps between adjacent centroids become more frequent up to that distance. A few, between weak peaks, are far
    smaller.
    """
    gaps = np.concatenate([np.empty(0), *(np.diff(mz) / mz[1:] for mz, _ in map(peaks.scan, scans[:, 0]))])
    if len(gaps) <= MIN_GAPS:
        return 0.0
    gaps, smallest = np.sort(gaps), float(np.quantile(gaps, GAP_QUANTILE))
    sizes = smallest * np.geomspace(1, GAP_RANGE, GAP_STEPS)
    density = (np.searchsorted(gaps, GAP_BANDWIDTH * sizes) - np.searchsorted(gaps, sizes / GAP_BANDWIDTH)) / sizes
    return min(float(sizes[np.argmax(density >= density.max() / 2)]), MAX_INVERSE_RESOLVING_POWER)


def _neighbours(peaks: Centroids, scans: np.ndarray) -> Neighbours:
    parts = [[np.empty(0)] * len(Neighbours._fields)]
    for this, following, distant in scans:
        (mz, one), (later, other) = peaks.scan(this), peaks.scan(following)
        unrelated = peaks.scan(distant)[0] - DECOY_SHIFT
        partner = nearest(later, mz)
        one, other = one.astype(float), other[partner].astype(float)
        alike = (one < MAX_INTENSITY_RATIO * other) & (other < MAX_INTENSITY_RATIO * one)
        mz, level, difference = mz[alike], (2 / (1 / one + 1 / other))[alike], (later[partner] - mz)[alike]
        strongest = np.sort((difference / mz)[np.argsort(level)[-CALIBRANTS:]])
        shift = mz * strongest[len(strongest) // 2] if len(strongest) >= MIN_CALIBRANTS else np.zeros(len(mz))
        parts.append([mz, level, difference, shift, np.abs(unrelated[nearest(unrelated, mz)] - mz)])
    return Neighbours(*map(np.concatenate, zip(*parts)))


def _quantile_beyond_chance(distance: np.ndarray, decoy: np.ndarray, share: float) -> float | None:
    """A quantile of the distances after the decoy distribution is subtracted; None if no significant excess remains."""
    distance = np.sort(distance)
    expected = np.searchsorted(np.sort(decoy), distance, side="right")
    excess = np.searchsorted(distance, distance, side="right") - expected
    if not np.any(excess > EXCESS_SIGMAS * np.sqrt(2 * expected + EXCESS_PSEUDOCOUNT)):
        return None
    return float(distance[np.argmax(excess >= share * excess.max())])


def _fit_scatter(pairs: Neighbours, known: MassPrecision) -> MassPrecision | None:
    """`known` with the scatter of the pairs filled in; None if no more ions recur than by chance."""
    near = np.abs(pairs.difference) < SAME_NOMINAL_MASS
    strong, pairs = pairs.only(pairs.intensity >= _strong_threshold(pairs.intensity[near])), pairs.only(near)
    size = np.abs(strong.difference)
    typical = _quantile_beyond_chance((size / strong.mz)[size < SAME_NOMINAL_MASS], strong.decoy / strong.mz, 0.5)
    if typical is None:
        return None
    usual_mz, size, step = float(np.median(pairs.mz)), np.abs(pairs.difference), np.asarray(known.grid.step(pairs.mz))
    start = max(typical / MEDIAN_DEVIATION, float(known.grid.step(usual_mz)) / usual_mz, MIN_MZ_SCATTER / 2)
    if start > UNIT_RESOLUTION * 2**0.5:
        least = max(MIN_MZ_SCATTER * usual_mz, MIN_GRID_STEPS * float(known.grid.step(usual_mz)))
        spread, shot_noise_intensity, min_intensity = _fit_bands(
            size, step, pairs.intensity, start * usual_mz, min(least, MAX_SCATTER / 2)
        )
        min_intensity = max(min_intensity, shot_noise_intensity * spread**2 / max(MAX_SCATTER**2 - spread**2, 1e-6))
        known = known._replace(relative=0.0, absolute=min(spread, MAX_SCATTER), inverse_resolving_power=0.0)
    else:
        spread, shot_noise_intensity, min_intensity = _fit_bands(
            size / pairs.mz, step / pairs.mz, pairs.intensity, start, MIN_MZ_SCATTER
        )
        known = known._replace(relative=spread)
    return _widen_for_traces(
        known._replace(shot_noise_intensity=shot_noise_intensity, min_intensity=min_intensity), strong
    )


def _fit_bands(
    size: np.ndarray, step: np.ndarray, level: np.ndarray, spread: float, least: float
) -> tuple[float, float, float]:
    """The scatter of an intense centroid, `shot_noise_intensity` and `min_intensity`, from bands of intensity."""
    order = order_by(-level)
    shares = np.array(BAND_EDGES) if len(order) > MIN_PAIRS_FOR_BANDS else np.empty(0)
    levels: list[float] = []
    variances = []
    for band in np.split(order, (shares * len(order)).astype(int)):
        spread, matched = _robust_spread(size[band], step[band], spread, least)
        if levels and matched < MIN_MATCHED * len(band):
            break
        levels.append(float(np.median(level[band])))
        variances.append(spread**2 / 2)
    weakest = max(variances[-1], least**2)
    spread, shot_noise_intensity = fit_shot_noise(np.array(levels), np.array(variances))
    min_intensity = max(EXTRAPOLATION * levels[-1], shot_noise_intensity * spread**2 / (2 * weakest))
    return (
        (spread, shot_noise_intensity, min_intensity)
        if spread >= least
        else (least, shot_noise_intensity * (spread / least) ** 2, min_intensity)
    )


def _robust_spread(size: np.ndarray, step: np.ndarray, spread: float, least: float) -> tuple[float, float]:
    """Fit normal errors plus uniform chance pairs by EM. Returns the normal's standard deviation and its count.

    Rounding to a grid of `step` inflates the mean square of a difference but not its mean absolute value, so on a grid
    the latter is used.
    """
    reach = EM_WINDOW * spread + 2 * float(step.max(initial=0))
    size, rounding, share, matched = size[size < reach], step[size < reach] ** 2 / 6, EM_FIRST_WEIGHT, 0.0
    for _ in range(EM_STEPS if len(size) else 0):
        width = np.sqrt(spread**2 + rounding)
        normal = share * np.sqrt(2 / np.pi) / width * np.exp(-0.5 * (size / width) ** 2)
        weight = normal / (normal + (1 - share) / reach)
        matched = float(weight.sum()) + 1e-12
        share = min(matched / len(size), EM_MAX_WEIGHT)
        mean_size, mean_square = (float((weight * size**power).sum()) / matched for power in (1, 2))
        spread = max(mean_size * np.sqrt(np.pi / 2) if step.any() else np.sqrt(mean_square), least)
    return spread, matched


def fit_shot_noise(levels: np.ndarray, variances: np.ndarray) -> tuple[float, float]:
    """Fit `variance = spread² (1 + shot_noise_intensity / level)` by least relative error; return both parameters."""
    design = np.column_stack([np.ones(len(levels)), levels.min() / levels]) / variances[:, None]
    constant, slope = np.linalg.lstsq(design, np.ones(len(levels)), rcond=None)[0]
    if len(levels) < 3 or slope <= 0:
        return float(np.sqrt(np.median(variances))), 0.0
    constant = max(constant, MIN_CONSTANT_SHARE * variances.min())
    return float(np.sqrt(constant)), float(slope * levels.min() / constant)


def _widen_for_traces(scatter: MassPrecision, strong: Neighbours) -> MassPrecision:
    """Widen the scatter if too many strong ions recur in the next scan outside the tolerance."""
    near = np.abs(strong.difference) < SAME_NOMINAL_MASS
    size, expected = np.abs(strong.difference), np.sqrt(2) * scatter.deviation(strong.mz, strong.intensity)
    reach = _quantile_beyond_chance((size / expected)[near], strong.decoy / expected, MIN_TRACEABLE)
    if reach is None or reach <= TOLERANCE_SIGMAS:
        return scatter
    return _widened(scatter, reach / 2 * float(np.median(expected / strong.mz)) / np.sqrt(2))


def _widen_for_isotopes(scatter: MassPrecision, peaks: Centroids, scans: np.ndarray) -> MassPrecision:
    """Widen the scatter if the strong ions' 13C isotopes lie much further from their expected m/z than it allows.

    This happens where scans agree with each other better than with the truth, because they were averaged, repeated, or
    put on a grid that was not recognised.
    """
    if scatter.unit_resolution or not len(scans):
        return scatter
    parts = [_isotope_errors(scatter, *peaks.scan(scan)) for scan in scans[:: -(-len(scans) // ISOTOPE_SCANS), 0]]
    mz, error, decoy, expected = map(np.concatenate, zip(*parts))
    once = np.unique(np.rint(mz * ION_BINS_PER_DA), return_index=True)[1]  # or background ions would dominate
    error, decoy = error[once][np.isfinite(error[once])], decoy[once]
    closest, typical = (_quantile_beyond_chance(error, decoy, share) for share in (0.25, 0.5))
    if closest is None or typical is None or closest <= ISOTOPE_EXCESS * QUARTILE_DEVIATION:
        return scatter
    return _widened(scatter, typical / MEDIAN_DEVIATION * float(np.median(expected)) / np.sqrt(2))


def _isotope_errors(scatter: MassPrecision, mz: np.ndarray, intensity: np.ndarray) -> list[np.ndarray]:
    """The m/z errors of the 13C isotopes of a scan's strongest centroids.

    Returns their m/z, the errors at the isotope's m/z and at a decoy m/z (both in units of the expected error), and the
    expected relative error. Negative errors are ignored, because 15N, 29Si and 33S cause them on any instrument.
    """
    strongest = np.argsort(intensity, kind="stable")[-ISOTOPE_IONS:, None]
    first, charge = mz[strongest], np.arange(1, CHECKED_CHARGES + 1)
    errors = []
    for expected_mz in (first + (CARBON_13 + DECOY_SHIFT) / charge, first + CARBON_13 / charge):
        found = nearest(mz, expected_mz)
        measured = np.hypot(
            scatter.deviation(first, intensity[strongest]), scatter.deviation(expected_mz, intensity[found])
        )
        expected, distance = np.hypot(measured, ISOTOPE_SPREAD / charge), mz[found] - expected_mz
        # A centroid further off than any high-resolution instrument errs belongs to another ion.
        error = np.where(np.abs(distance) < UNIT_RESOLUTION * expected_mz, distance / expected, np.inf)
        best = error[np.arange(len(first)), np.abs(error).argmin(axis=1)]
        errors.append(np.where(best >= 0, best, np.inf))
    return [first[:, 0], errors[1], errors[0], (expected / first).mean(axis=1)]


def _widened(scatter: MassPrecision, relative: float) -> MassPrecision:
    """Raise the scatter of an intense centroid to at least `relative`, leaving the shot noise as it is."""
    before = scatter.relative + scatter.absolute / REFERENCE_MZ
    factor = max(min(relative, MAX_SCATTER / REFERENCE_MZ) / before, 1.0)
    return scatter._replace(
        relative=scatter.relative * factor,
        absolute=scatter.absolute * factor,
        shot_noise_intensity=scatter.shot_noise_intensity / factor**2,
    )
