"""The section `bayes` of the parameters of `mslib maldi`, which `peaks.method=bayes` uses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from mslib.params.base import setting


@dataclass(frozen=True)
class BayesParams:
    estimator: Literal["grid", "sampler"] = setting(
        "grid",
        "How the posterior is computed: `grid` is a fast, deterministic integration; `sampler` is the metropolised "
        "Gibbs sampler",
    )
    threshold: Literal["probability", "fdr"] = setting(
        "probability", "Whether `bayes.probability` or `bayes.fdr` decides what is a peak"
    )
    probability: float = setting(0.8, "Minimum posterior probability of a peak", low=0.01, high=1)
    fdr: float = setting(0.05, "Maximum false discovery rate among a sample's peaks", low=0, high=0.5)
    unsuitable: Literal["fail", "local-maximum"] = setting(
        "fail",
        "What becomes of a sample that the model does not suit; `local-maximum` unless you set `peaks.method=bayes`",
    )
    period: float = setting(1.0005, "Spacing of the chemical noise in m/z", low=0.99, high=1.01)
    burn_in: int = setting(
        120, "Number of burn-in sweeps, during which each of the sampler's two chains adapts", low=50, high=1_000_000
    )
    draws: int = setting(
        3000,
        "Maximum number of sweeps of each chain after burn-in; sampling stops earlier at convergence",
        low=200,
        high=1_000_000,
    )
