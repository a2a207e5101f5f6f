"""The sections of the jobs that build a consensus map (SuperHirn's MasterMap)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from mslib.errors import UsageError
from mslib.params.anchors import parse_anchors
from mslib.params.base import Tolerance, setting


@dataclass(frozen=True)
class AlignParams:
    warp: bool = setting(True, "Align retention times between runs")
    recalibrate: bool = setting(True, "Correct m/z offsets between runs")
    landmarks: int = setting(
        2000,
        "Number of landmarks per run: the intense features from which the alignment and the similarity of runs are "
        "computed",
        low=20,
        high=20_000,
    )
    all_pairs: int = setting(
        32,
        "Up to this many runs, every pair is compared; larger studies are first divided into groups",
        low=2,
        high=500,
    )


@dataclass(frozen=True)
class LinkParams:
    mz_tolerance: Tolerance | None = setting(
        None, "Maximum m/z difference, after recalibration, for linking features across runs"
    )
    rt_tolerance: float | None = setting(
        None,
        "Maximum retention-time difference in seconds, after alignment, for linking features across runs",
        low=0.01,
    )
    max_q: float = setting(
        0.01, "Maximum target-decoy q-value (`link_q`) of a link; links above it are rejected", low=0, high=1
    )
    keep_likely: bool = setting(
        True,
        "If `link.max_q` would reject nearly all links of a run, keep those that are more likely right than wrong, "
        "with a warning. Setting `link.max_q` turns this off",
        yields_to="max_q",
    )
    method: Literal["likelihood", "nearest"] = setting(
        "likelihood",
        "`likelihood` scores links by m/z, retention time, intensity, peak width and isotope envelope, and refines "
        "them iteratively; `nearest` takes the nearest feature in a single pass",
    )
    block_features: int = setting(
        400_000,
        "Maximum number of features, summed over the runs, in an m/z block; it determines a task's memory",
        low=100,
    )
    driver_features: int = setting(
        2_000_000, "Up to this many features, summed over at most 300 runs, linking is done on the Spark driver", low=0
    )


@dataclass(frozen=True)
class NormalizeParams:
    method: Literal["windows", "global", "majority", "none"] = setting(
        "windows",
        "Intensity normalisation: `windows` levels the unchanged features, by a factor that varies with retention "
        "time; `global` uses one factor per run; `majority` is like `windows`, but always levels the median feature",
    )
    batches: bool = setting(
        True, "Apply drift and batch correction to each consensus feature, if the sample sheet has `order` or `batch`"
    )
    blank_ratio: float = setting(
        3.0, "A consensus feature is marked `in_blank` unless the samples exceed the blanks by this factor", low=0
    )
    anchors: str = setting(
        "",
        "What has the same amount in every run, separated by commas: proteins or peptides (with `--ids`), or features "
        "as `445.12` or, with a time in seconds, `445.12@300`, or `standards` for the internal standards of "
        "`--compounds`. The runs are scaled so that these agree",
    )
    anchor_mz_tolerance: Tolerance | None = setting(None, "Maximum m/z difference between an anchor and its feature")
    anchor_rt_tolerance: float = setting(
        60.0, "Maximum difference in seconds between an anchor's time and the aligned time of its feature", low=0.01
    )

    def __post_init__(self) -> None:
        if parse_anchors(self.anchors) and self.method == "none":
            raise UsageError(
                "normalize.anchors has no effect with normalize.method=none; for one factor per run, use global."
            )


@dataclass(frozen=True)
class MatrixParams:
    write: bool = setting(True, "Write `matrix.tsv`; the tables hold the same values, without the empty cells")
    min_runs: int = setting(
        1,
        "Minimum number of runs in which a consensus feature needs a value to be listed in `matrix.tsv`; the tables "
        "keep all",
        low=1,
    )


@dataclass(frozen=True)
class FillParams:
    fdr: float = setting(
        0.1, "Maximum false discovery rate of the gap-filled values, estimated from decoys", low=0, high=1
    )
    min_share: float = setting(
        0.05,
        "Gap filling is tried for consensus features that were detected in at least this share of the runs, "
        "counted within each fraction",
        low=0,
        high=1,
    )
    seed_decoy_rate: float = setting(
        0.015,
        "An ion that is identified (`--ids`) or listed (`--compounds`), but has no feature in a run, gets a value if "
        "at most this share of decoy masses would; 0 turns that off",
        low=0,
        high=1,
    )
