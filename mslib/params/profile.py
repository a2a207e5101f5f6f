"""The parameters of `mslib profile`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from mslib.params.base import Tolerance, setting
from mslib.params.proteins import ProteinParams


@dataclass(frozen=True)
class ProfileParams:
    min_presence: float = setting(
        0.66,
        "Minimum share of the samples in which a consensus feature needs a value for its profile to be used",
        low=0,
        high=1,
    )
    clusters: int | None = setting(
        None, "Number of k-means clusters; `auto` chooses it by the gap statistic", low=1, high=200
    )
    mixture: Literal["bounded", "free"] = setting(
        "bounded",
        "In the mixture model of profile scores, `bounded` keeps the matching component near the target; `free` "
        "leaves it unconstrained, as published",
    )
    charge_mz_tolerance: Tolerance | None = setting(
        None, "Mass tolerance for grouping the charge states of one peptide"
    )
    charge_rt_tolerance: float | None = setting(
        None, "Retention-time tolerance, in seconds, for grouping the charge states of one peptide", low=0.001
    )
    proteins: ProteinParams = field(default_factory=ProteinParams)
