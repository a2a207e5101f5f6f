"""The section `bayes` of the parameters of `mslib maldi`, which `peaks.method=bayes` uses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from mslib.params.base import setting


@dataclass(frozen=True)
class BayesParams:
    estimator: Literal["grid", "sampler"] = setting(
        "grid", "grid: fast, deterministic integration. sampler: the metropolised Gibbs sampler."
    )
    threshold: Literal["probability", "fdr"] = setting(
        "probability", "Which of bayes.probability and bayes.fdr decides what is a peak."
    )
    probability: float = setting(0.8, "Lowest posterior probability of a peak.", low=0.01, high=1)
    fdr: float = setting(0.05, "Highest expected share of false peaks in a sample.", low=0, high=0.5)
    period: float = setting(1.0005, "Spacing of the chemical noise in m/z.", low=0.99, high=1.01)
    burn_in: int = setting(120, "Sweeps in which each of the sampler's two chains adapts.", low=50, high=1_000_000)
    draws: int = setting(
        3000, "Most sweeps of each chain after burn-in; they stop once the result is steady.", low=200, high=1_000_000
    )
