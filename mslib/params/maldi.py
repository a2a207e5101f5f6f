"""The parameters of `mslib maldi`. The defaults are those of the case study in Gibb and Strimmer (2016)."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Final, Literal

from mslib.errors import UsageError
from mslib.params.base import Tolerance, setting
from mslib.params.bayes import BayesParams
from mslib.params.compounds import MarkerParams

Kind = Literal["linear", "reflector", "peak-list"]
LINEAR: Final = "linear"
REFLECTOR: Final = "reflector"
PEAK_LIST: Final = "peak-list"

# Where the defaults for a kind of spectra differ from those below, which are for linear profiles.
DEFAULTS_BY_KIND: dict[Kind, dict[str, Any]] = {
    LINEAR: {},
    REFLECTOR: {  # those for linear mode would run the isotopes together
        "transform.method": "none",
        "smooth.half_window": 4,
        "peaks.method": "bayes",
        "peaks.snr": 3.0,
        "peaks.half_window": 10,
        "warp.tolerance": "0.3Da",
        "bin.tolerance": "0.15Da",
    },
    PEAK_LIST: {  # the tolerances are learnt from the lists
        "transform.method": "none",
        "scale.method": "none",
        "smooth.method": "none",
        "baseline.method": "none",
        "peaks.snr": 0.0,
        "peaks.half_window": 0,
        "matrix.fill": False,
    },
}
FOR_PROFILES = ("smooth.method", "baseline.method", "peaks.snr", "peaks.half_window", "matrix.fill")  # lists skip them


@dataclass(frozen=True)
class SpectraParams:
    kind: Kind | None = setting(
        None, "What the spectra are, which decides the other defaults (docs/maldi.md); `auto` tells it from the data"
    )


@dataclass(frozen=True)
class TrimParams:
    mz_min: float | None = setting(
        None, "Lower end of the m/z range; `auto` takes the range that the spectra have in common", low=0
    )
    mz_max: float | None = setting(
        None, "Upper end of the m/z range; `auto` takes the range that the spectra have in common", low=0
    )

    def __post_init__(self) -> None:
        if self.mz_min is not None and self.mz_max is not None and self.mz_min >= self.mz_max:
            raise UsageError(f"trim.mz_min ({self.mz_min:g}) must be below trim.mz_max ({self.mz_max:g})")


@dataclass(frozen=True)
class TransformParams:
    method: Literal["sqrt", "log", "log2", "log10", "none"] = setting("sqrt", "Variance-stabilising transform")


@dataclass(frozen=True)
class SmoothParams:
    method: Literal["savitzky-golay", "moving-average", "none"] = setting("savitzky-golay", "Smoothing filter")
    half_window: int = setting(
        20,
        "Half width of the smoothing window, in points; keep it below a peak's full width at half maximum",
        low=1,
        high=10_000,
    )
    order: int = setting(3, "Degree of the Savitzky-Golay polynomial", low=0, high=10)


@dataclass(frozen=True)
class BaselineParams:
    method: Literal["snip", "tophat", "convex-hull", "median", "none"] = setting("snip", "Baseline estimate")
    half_window: int = setting(
        150, "Half width of the baseline window, in points; for SNIP, the number of iterations", low=1, high=100_000
    )


@dataclass(frozen=True)
class ScaleParams:
    method: Literal["tic", "median", "pqn", "none"] = setting(
        "tic",
        "Intensity normalisation of each spectrum: by its total ion current (area), its median, or its probabilistic "
        "quotient",
    )


@dataclass(frozen=True)
class PeakParams:
    method: Literal["local-maximum", "bayes"] = setting(
        "local-maximum", "Peak detection method; `bayes` changes some other defaults (docs/bayes.md)"
    )
    noise: Literal["mad", "supersmoother"] = setting("mad", "Noise estimate")
    snr: float = setting(2.0, "Minimum signal-to-noise ratio of a peak", low=0)
    half_window: int = setting(
        20,
        "A peak must be the highest point within this many points on either side",
        low=0,
        high=100_000,
    )
    monoisotopic: bool = setting(
        False, "Deisotope the peak list, keeping only monoisotopic peaks; needs resolved isotopes"
    )


@dataclass(frozen=True)
class WarpParams:
    method: Literal["lowess", "linear", "quadratic", "cubic", "none"] = setting(
        "lowess", "Form of the warping function for m/z alignment"
    )
    tolerance: Tolerance = setting(Tolerance(2000, "ppm"), "Maximum m/z distance between a peak and its reference peak")
    min_frequency: float = setting(
        0.9, "Minimum share of the spectra in which a reference peak must occur", low=0, high=1
    )

    def __post_init__(self) -> None:
        _check_width("warp", self.tolerance)


@dataclass(frozen=True)
class AverageParams:
    method: Literal["mean", "median", "sum"] = setting("mean", "How the replicates of a sample are combined")


@dataclass(frozen=True)
class BinParams:
    method: Literal["strict", "relaxed", "reference", "fixed"] = setting(
        "strict",
        "Peak binning: `strict` allows one peak per sample in a bin; `relaxed` takes a sample's highest peak; "
        "`reference` is like `relaxed`, with bins around the peaks of one sample; `fixed` sums the spectrum in equal "
        "bins",
    )
    width: float = setting(3.0, "Width in Da of the bins of `bin.method=fixed`", low=0.001)
    tolerance: Tolerance = setting(Tolerance(2000, "ppm"), "Maximum m/z distance between a peak and its bin")
    reference: str | None = setting(
        None, "The reference sample for `bin.method=reference`; `auto` takes the first by name"
    )

    def __post_init__(self) -> None:
        _check_width("bin", self.tolerance)


@dataclass(frozen=True)
class FilterParams:
    by: str | None = setting(
        None,
        "The column of the sample sheet that defines the groups, or `none`; `auto` takes `group` if the sheet has it",
    )
    min_frequency: float | None = setting(
        None,
        "Keep an m/z bin if it has a peak in this share of the samples of any one group; `auto` is 0.5 with groups "
        "and 0.25 without, or 0.01 for peak lists, and keeps all fixed bins",
        low=0,
        high=1,
    )


@dataclass(frozen=True)
class MaldiMatrixParams:
    write: bool = setting(True, "Write `matrix.tsv`; the table `peaks` holds the same values")
    fill: bool = setting(True, "Where a sample has no peak in an m/z bin, use its spectrum's intensity at that m/z")


@dataclass(frozen=True)
class MaldiParams:
    spectra: SpectraParams = field(default_factory=SpectraParams)
    trim: TrimParams = field(default_factory=TrimParams)
    transform: TransformParams = field(default_factory=TransformParams)
    smooth: SmoothParams = field(default_factory=SmoothParams)
    baseline: BaselineParams = field(default_factory=BaselineParams)
    scale: ScaleParams = field(default_factory=ScaleParams)
    peaks: PeakParams = field(default_factory=PeakParams)
    warp: WarpParams = field(default_factory=WarpParams)
    average: AverageParams = field(default_factory=AverageParams)
    bin: BinParams = field(default_factory=BinParams)
    filter: FilterParams = field(default_factory=FilterParams)
    matrix: MaldiMatrixParams = field(default_factory=MaldiMatrixParams)
    bayes: BayesParams = field(default_factory=BayesParams)
    compounds: MarkerParams = field(default_factory=MarkerParams)

    @property
    def takes_peak_lists(self) -> bool:
        return self.spectra.kind == PEAK_LIST


def _check_width(section: str, tolerance: Tolerance) -> None:
    if tolerance.relative > 0.05:
        raise UsageError(f"{section}.tolerance is {tolerance}; it can be at most 50000ppm")
