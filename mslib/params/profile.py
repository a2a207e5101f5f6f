"""The parameters of `mslib profile`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from mslib.params.base import Tolerance, setting


@dataclass(frozen=True)
class ProfileParams:
    min_presence: float = setting(0.66, "Share of the samples in which a profile needs a value", low=0, high=1)
    clusters: int | None = setting(None, "Number of k-means clusters; auto: by the gap statistic", low=1, high=200)
    mixture: Literal["bounded", "free"] = setting(
        "bounded", "Whether the true component of the score mixture is held near the target, or free as published"
    )
    charge_mz_tolerance: Tolerance | None = setting(None, "Between the masses of one peptide's charge states")
    charge_rt_tolerance: float | None = setting(None, "Seconds between one peptide's charge states", low=0.001)
