"""The public `process_spectrum`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mslib.errors import UsageError
from mslib.params.maldi import MaldiParams
from mslib.pipelines.maldi.choice import Choice, Finding
from mslib.spectrum import chain
from mslib.spectrum.kind import traits_of
from mslib.spectrum.scaling import Curve


def process_spectrum(
    mz: ArrayLike,
    intensity: ArrayLike,
    settings: Mapping[str, Any] | None = None,
    *,
    pqn_reference: tuple[ArrayLike, ArrayLike] | None = None,
) -> chain.ProcessedSpectrum:
    """Trim, transform, smooth, baseline-correct and scale one spectrum, and pick its peaks, without Spark.

    The steps are those of `maldi` with the same settings, and their defaults follow from the spectrum's kind. The
    peaks of a reflector profile are local maxima, as only `maldi` has Bayesian detection. Zeros that were left out of
    a profile are put back. A step whose method is "none" is skipped.

    Args:
        mz: The m/z values, in ascending order.
        intensity: Their intensities. Negative ones count as zero.
        settings: Parameters of `maldi`, such as `{"peaks.snr": 3}`.
        pqn_reference: The m/z and intensities of a median spectrum. Only `scale.method="pqn"` needs them.

    Returns:
        A named tuple of the arrays `mz`, `smoothed`, `baseline`, `intensity` and `noise`, and of `peaks`, which are
        indices into them.

    Raises:
        UsageError: The arrays are no spectrum, or a setting is wrong.

    Example:
        >>> spectrum = mslib.process_spectrum(mz, intensity, {"peaks.snr": 3})
        >>> spectrum.mz[spectrum.peaks]
    """
    choice = Choice(None, None, settings)
    reference = checked_reference(choice.given(), pqn_reference)
    mz, intensity = _checked(mz, intensity)
    intensity = np.maximum(intensity, 0)
    return chain.process(mz, intensity, OwnSteps(choice).of(mz, intensity), reference)


class OwnSteps:
    """The parameters for spectra that are each processed alone, and so by local maxima."""

    def __init__(self, choice: Choice) -> None:
        self._choice = choice
        self._known: dict[str, MaldiParams] = {}  # to resolve them takes longer than to process a spectrum

    def of(self, mz: np.ndarray, intensity: np.ndarray) -> MaldiParams:
        found = Finding()
        if len(mz) and np.ptp(intensity):
            found = Finding.of([traits_of(mz, intensity)], (float(mz[0].round(-1)), float(mz[-1].round(-1))))
        found = found._replace(obstacle="it is alone")
        if (key := repr(found)) not in self._known:
            self._known[key] = self._choice.suited_to(found)
        return self._known[key]


def checked_reference(params: MaldiParams, pqn_reference: tuple[ArrayLike, ArrayLike] | None) -> Curve | None:
    """Refuses the settings that need the other spectra of a study."""
    if params.peaks.method != "local-maximum":
        raise UsageError(f"peaks.method={params.peaks.method} is only available in mslib.maldi")
    if params.scale.method == "pqn" and pqn_reference is None:
        raise UsageError("scale.method=pqn needs pqn_reference, the median of a study's TIC-scaled spectra")
    return None if pqn_reference is None else _checked(*pqn_reference)


def _checked(mz: ArrayLike, intensity: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    try:
        x, y = np.array(mz, np.float64), np.array(intensity, np.float64)
    except (TypeError, ValueError) as error:
        raise UsageError(f"a spectrum is two arrays of numbers: {error}") from None
    if x.ndim != 1 or x.shape != y.shape:
        raise UsageError(f"a spectrum is two arrays of one length; these have the shapes {x.shape} and {y.shape}")
    if not (np.isfinite(x).all() and np.isfinite(y).all()) or (np.diff(x) < 0).any():
        raise UsageError("a spectrum's values have to be finite, and its m/z ascending")
    return x, y
