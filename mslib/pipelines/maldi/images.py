"""What `mslib maldi` does otherwise for the pixels of an image, which differ from each other by nature."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mslib._wording import counted
from mslib.io.maldi.spots import EMPTY_PIXEL, Spot
from mslib.stats.spatial import Pixels, neighbours_of

# The causes that say that a spectrum has no signal, or their beginnings. A median of zero does not say so.
EMPTY, NO_PEAK_LEFT = "the spectrum is empty", "no peak is left once it is trimmed and transformed"
NO_SCALE = "nothing is left to scale it by ({}) once its baseline is removed"
_NO_SIGNAL = (EMPTY, NO_PEAK_LEFT, NO_SCALE.format("tic"), NO_SCALE.format("pqn"))
_OF_THE_AXIS = {"mz_min": "min", "mz_max": "max", "points": "mean"}
_WHOLE_IMAGE = 0.9  # of its pixels; empirical


def with_empty_pixels(spots: Collection[Spot], causes: Mapping[str, str]) -> dict[str, str]:
    """Why runs have no values. A pixel without signal is background, and no fault, if its image has any spectrum."""
    images = {spot.source for spot in spots if spot.position and spot.run not in causes}
    pixels = {spot.run for spot in spots if spot.source in images}
    return {run: EMPTY_PIXEL if run in pixels and it.startswith(_NO_SIGNAL) else it for run, it in causes.items()}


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
    return pd.Series(values).groupby(images).transform(_OF_THE_AXIS[fact]).to_numpy(copy=True)


def pixels_of(samples: Iterable[tuple[int, Sequence[Spot]]], facts: Mapping[str, Mapping[str, Any]]) -> Pixels | None:
    """Those of the numbered samples that are single pixels."""
    spots = {number: own[0] for number, own in samples if len(own) == 1 and own[0].position}
    if not spots:
        return None
    places = pd.DataFrame([it.position for it in spots.values()], columns=["x", "y", "z"])
    places["plane"] = places.assign(image=[it.source for it in spots.values()]).groupby(["image", "z"]).ngroup()
    noise = np.array([facts[it.run].get("noise", 0.0) for it in spots.values()])
    usual = np.median(noise[noise > 0]) if (noise > 0).any() else 1.0  # for a spectrum that is mostly zeros
    return Pixels(np.array(list(spots)), neighbours_of(places), np.where(noise > 0, noise, usual))


def describe(spots: Iterable[Spot]) -> str:
    sizes = Counter(spot.source for spot in spots if spot.position)
    return (
        f"The input has {counted(len(sizes), 'image')} with {counted(sizes.total(), 'pixel')}. So a rare peak also "
        "becomes a feature if neighbouring pixels share it, unless you set filter.min_frequency."
    )
