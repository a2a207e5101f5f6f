"""The parameters of `--compounds`."""

from __future__ import annotations

from dataclasses import dataclass

from mslib.params.base import Tolerance, setting


@dataclass(frozen=True)
class MarkerParams:
    mz_tolerance: Tolerance | None = setting(
        None,
        "Maximum difference between a listed m/z and a sample's peak, unless the entry has its own; `auto` follows "
        "the spectra (docs/markers.md)",
    )


@dataclass(frozen=True)
class CompoundParams:
    mz_tolerance: Tolerance | None = setting(
        None,
        "Maximum difference between a listed m/z and that of its consensus feature, unless the entry has its own; "
        "`auto` is 15 ppm, or more for an instrument that is less precise",
    )
    rt_tolerance: float = setting(
        30.0,
        "Maximum difference in seconds between a listed time and the aligned time of its consensus feature, unless "
        "the entry has its own",
        low=0.01,
    )
