"""Internal. The scales on which ions are compared: m/z in ppm, and the channel of polarity and FAIMS voltage."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.params.base import Tolerance

PROTON = 1.007276467  # Da
REFERENCE_MZ = 500.0  # where tolerances in ppm and in Da are compared; a convention, in the middle of a usual scan
CHANNEL_COLUMNS = ["polarity", "faims_cv"]
# A FAIMS voltage is coded in tenths of a volt. The offset keeps the code positive down to -500 V, as 0 means none.
_FAIMS_STEPS_PER_VOLT, _FAIMS_OFFSET = 10, 5000


def log_mz_ppm(mz: np.ndarray) -> np.ndarray:
    """m/z on a scale whose differences are ppm."""
    return 1e6 * np.log(mz)


def in_tolerances(mz: np.ndarray, tolerance: Tolerance) -> np.ndarray:
    """The m/z axis on which the tolerance is 1 everywhere."""
    return np.log(mz) / tolerance.relative if tolerance.relative else mz / tolerance.absolute


def channel(features: pd.DataFrame) -> np.ndarray:
    """An integer code for polarity (negative or not) and FAIMS voltage. Only features with equal codes are paired."""
    code = np.zeros(len(features), np.int64)
    if "polarity" in features:
        code += features["polarity"].to_numpy() < 0
    if "faims_cv" in features:
        steps = np.rint(_FAIMS_STEPS_PER_VOLT * features["faims_cv"].to_numpy(np.float64))
        code += 2 * np.nan_to_num(steps + _FAIMS_OFFSET).astype(np.int64)
    return code
