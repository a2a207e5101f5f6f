"""What `mslib maldi` does otherwise for the pixels of an image, which differ from each other by nature."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mslib._wording import counted
from mslib.io.maldi.spots import EMPTY_PIXEL, Spot
from mslib.stats.spatial import Pixels, neighbours_of

if TYPE_CHECKING:
    from mslib.pipelines.maldi.spectrum_qc import SpectrumSet

_EMPTY = "the spectrum is empty"  # how the survey's verdict begins
_OF_THE_AXIS = {"mz_min": "min", "mz_max": "max", "points": "mean"}
_WHOLE_IMAGE = 0.9  # of its pixels; empirical


def background(spots: Sequence[Spot], empty: Container[str], failed: Container[str]) -> set[str]:
    """Those of the `empty` runs that are no fault: the pixels of an image that has some spectrum."""
    images = {spot.source for spot in spots if spot.position and spot.run not in failed}
    return {spot.run for spot in spots if spot.source in images and spot.run in empty}


def with_empty_pixels(spots: Sequence[Spot], surveys: list[dict[str, Any]]) -> list[dict[str, Any]]:
    errors = {spot.run: facts["error"] for spot, facts in zip(spots, surveys) if "error" in facts}
    empty = background(spots, {run for run, error in errors.items() if error.startswith(_EMPTY)}, errors)
    return [{"error": EMPTY_PIXEL} if spot.run in empty else facts for spot, facts in zip(spots, surveys)]


def on_empty_pixels(causes: Iterable[str | None]) -> list[str]:
    count = sum(cause == EMPTY_PIXEL for cause in causes)
    return [f"Passed over {counted(count, 'empty pixel')}, without values in the matrix."] if count else []


def worth_a_flag(spots: Sequence[Spot], which: np.ndarray) -> np.ndarray:
    """Tissue is unlike background, so a pixel is flagged only for what holds for nearly its whole image."""
    sizes = Counter(spot.source for spot in spots if spot.position)
    meeting = Counter(spot.source for spot, meets in zip(spots, which) if meets)
    return which & np.array([meeting[it.source] >= _WHOLE_IMAGE * sizes[it.source] for it in spots], bool)


def as_of_images(spots: Sequence[Spot], fact: str, values: np.ndarray) -> np.ndarray:
    """A pixel counts with the m/z axis of its image, as it may be stored without the stretches that have no signal."""
    if fact not in _OF_THE_AXIS or not any(spot.position for spot in spots):
        return values
    images = np.array([spot.source if spot.position else spot.run for spot in spots], object)
    return pd.Series(values).groupby(images).transform(_OF_THE_AXIS[fact]).to_numpy()


def pixels_of(spectra: SpectrumSet) -> Pixels | None:
    """The samples that are single pixels."""
    samples = [it for it in spectra.samples() if len(it.spots) == 1 and it.spots[0].position]
    if not samples:
        return None
    spots = [it.spots[0] for it in samples]
    places = pd.DataFrame([it.position for it in spots], columns=["x", "y", "z"])
    places["plane"] = places.groupby([np.array([it.source for it in spots], object), "z"]).ngroup()
    return Pixels(np.array([it.number for it in samples]), neighbours_of(places), _noise(spots, spectra.facts))


def describe(spectra: SpectrumSet) -> str:
    sizes = Counter(spot.source for spot in spectra.usable_spots() if spot.position)
    return (
        f"The input has {counted(len(sizes), 'image')} with {counted(sizes.total(), 'pixel')}. So a rare peak also "
        "becomes a feature if neighbouring pixels share it, unless you set filter.min_frequency."
    )


def _noise(spots: Sequence[Spot], facts: Mapping[str, Mapping[str, Any]]) -> np.ndarray:
    """A spectrum that is mostly zeros has no level of its own."""
    level = np.array([facts[it.run].get("noise", 0.0) for it in spots])
    return np.where(level > 0, level, np.median(level[level > 0]) if (level > 0).any() else 1.0)
