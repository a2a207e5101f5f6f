"""What the driver of `mslib maldi` settles for a study of peak lists."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.errors import UsageError
from mslib.io.maldi.spots import read_spot
from mslib.params.maldi import DEFAULTS_BY_KIND, FOR_PROFILES, PEAK_LIST, MaldiParams, TrimParams
from mslib.params.resolve import as_settings
from mslib.pipelines.maldi.spectrum_qc import SpectrumSet
from mslib.spectrum import peak_list

_LISTS_TO_LEARN_FROM = 24


def learnt_defaults(spectra: SpectrumSet) -> dict[str, str]:
    """The tolerances, from lists spread evenly by name."""
    runs = sorted(spectra.usable())
    places = np.unique(np.linspace(0, len(runs) - 1, _LISTS_TO_LEARN_FROM).round().astype(int))
    spots = [spectra.spots[runs[place]] for place in places]
    return peak_list.tolerances([peak_list.listed(*read_spot(spot)) for spot in spots])


def check_settings(spectra: SpectrumSet, params: MaldiParams) -> None:
    advice = "If they are profiles, set spectra.kind to linear or reflector."
    if params.peaks.method == "bayes":
        raise UsageError(f"peaks.method=bayes models profiles, and these spectra are peak lists. {advice}")
    settings = as_settings(params)
    if idle := [key for key in FOR_PROFILES if settings[key] != DEFAULTS_BY_KIND[PEAK_LIST][key]]:
        spectra.job.warnings.append(f"These spectra are peak lists, so no use is made of {some(idle)}. {advice}")


def extent(spectra: SpectrumSet, trim: TrimParams) -> tuple[float, float]:
    """A list does not say where its spectrum ended, so the range is that of all the peaks, unless one is set."""
    start = float(spectra.column("mz_min").min()) if trim.mz_min is None else trim.mz_min
    stop = float(spectra.column("mz_max").max()) if trim.mz_max is None else trim.mz_max
    return start, stop


def merged_mz(peaks: pd.DataFrame, params: MaldiParams) -> np.ndarray:
    """Of the rows of one sample's replicate lists."""
    from mslib.align.mz.binning import bin_peaks  # loads numba

    mz, intensity, replicate = peaks[["mz", "intensity", "replicate"]].fillna(0).to_numpy(np.float64).T
    return bin_peaks(mz, intensity, replicate, params.bin.tolerance).bins.mz
