"""Which matches the warp of a MALDI spectrum rests on: reference peaks, calibrants, or the landmarks of its kin."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mslib.align.mz.binning import Bins
from mslib.align.mz.landmarks import common_landmarks, landmarks, locate, relate
from mslib.align.mz.warp import NO_MATCHES, Matches, beyond_chance, bins_around, fit_supported_warp, match
from mslib.params.base import Tolerance
from mslib.params.maldi import WarpParams
from mslib.spectrum.scaling import Curve

REFERENCE_PEAKS, CALIBRANTS, RELATED_SPECTRA, REPLICATES = (
    "reference peaks",
    "calibrants",
    "related spectra",
    "replicates",
)
# The constants are empirical.
_CALIBRANT_CANDIDATES = 150  # landmarks of a spectrum; a calibrant need not be among its very tallest peaks
_REFERENCES_FOR_A_CALIBRANT = 3  # with so many for each, the reference peaks give the more exact warp
_MOST_COMPARED = 6  # replicates, each with each


class Support(NamedTuple):
    matches: Matches = NO_MATCHES
    basis: str | None = None  # what they are matches with
    calibrants: Matches = NO_MATCHES
    is_stray: bool = False  # it has no peak near any reference peak


class Scale(NamedTuple):
    """What fixes a study's m/z scale before it has reference peaks."""

    calibrants: np.ndarray = np.empty(0)
    families: Sequence[np.ndarray] = ()  # see `common_landmarks`

    @property
    def is_used(self) -> bool:
        return bool(len(self.calibrants) or self.families)

    def coarse(self, peaks: Curve, tolerance: Tolerance) -> Support:
        if not self.is_used:
            return Support()
        own = landmarks(*peaks, _CALIBRANT_CANDIDATES)
        if len((found := locate(own, self.calibrants, tolerance)).mz):
            return Support(found, CALIBRANTS, found)
        for family in self.families:
            if len((found := relate(own, family, tolerance)).mz):
                return Support(found, RELATED_SPECTRA)
        return Support()


def moved(peaks: Curve, coarse: Support) -> Curve:
    return fit_supported_warp(coarse.matches, "quadratic")(peaks[0]), peaks[1]


def find_support(peaks: Curve, reference: Bins | np.ndarray, scale: Scale, params: WarpParams) -> Support:
    """Bare reference m/z values are binned per spectrum."""
    coarse = scale.coarse(peaks, params.tolerance)
    if params.method == "none":
        return coarse if coarse.basis == CALIBRANTS else Support()
    mz, intensity = moved(peaks, coarse)
    bins = reference if isinstance(reference, Bins) else bins_around(mz, intensity, reference, params.tolerance)
    near = match(mz, intensity, bins)
    found = beyond_chance(near, params.tolerance) if params.guard else near
    fewest = _REFERENCES_FOR_A_CALIBRANT * len(coarse.calibrants.mz) or len(coarse.matches.mz) // 2
    may_have_slipped = bool(scale.families) and not coarse.basis  # chemical noise has a peak at every isotope
    if len(found.mz) <= fewest or may_have_slipped:
        return coarse._replace(is_stray=not len(near.mz) and not coarse.basis)
    measured = peaks[0][np.searchsorted(mz, found.mz)]
    return Support(Matches(measured, found.reference_mz), REFERENCE_PEAKS, coarse.calibrants)


def among_replicates(
    peaks: Mapping[str, Curve], supports: Mapping[str, Support], tolerance: Tolerance
) -> dict[str, Support]:
    """For the replicates of a sample that have no warp: one onto a replicate that has, or else onto each other."""
    waiting = [run for run in peaks if not supports[run].basis]
    if len(peaks) < 2 or not waiting:
        return {}
    if aligned := [run for run in peaks if supports[run].basis]:
        targets = [landmarks(*moved(peaks[aligned[0]], supports[aligned[0]]))]
    else:
        targets = common_landmarks([landmarks(*peaks[run]) for run in waiting[:_MOST_COMPARED]], tolerance)[:1]
    found = {run: relate(landmarks(*peaks[run]), target, tolerance) for run in waiting for target in targets}
    found = {run: matches for run, matches in found.items() if len(matches.mz)}
    return {run: Support(it, REPLICATES) for run, it in found.items()} if aligned or len(found) > 1 else {}
