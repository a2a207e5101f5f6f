"""Replicate spectra with weak peptide peaks on periodic chemical noise (Zhang et al., section III-A)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

PERIOD = 1.0005


@dataclass(frozen=True)
class Case:
    """The defaults are the paper's typical values. A sharpness is its rho: a peak is exp(-(rho x)^2)."""

    height: float = 5.0
    sharpness: float = 20.0
    noise: float = 2.2
    chemical_height: float = 20.0
    chemical_height_sd: float = 2.0
    prevalence: float = 0.5
    fresh_chemical_noise: bool = False  # drawn for each replicate, not once for the sample
    gains: tuple[float, ...] = (1.0, 1.0, 1.0)  # of each replicate's ions; the white noise stays the same
    points: tuple[int, ...] = (100,)  # per period; the replicates take turns

    @property
    def width(self) -> float:
        return 1 / (np.sqrt(2) * self.sharpness)


PAPER_CASES = {
    "1": Case(chemical_height_sd=1.5),
    "2": Case(),
    "3": Case(sharpness=30),
    "4": Case(noise=1.8, chemical_height_sd=1.5),
}


class Simulated(NamedTuple):
    replicates: list[tuple[np.ndarray, np.ndarray]]
    borders: np.ndarray
    present: np.ndarray  # by period
    position: np.ndarray  # m/z of each period's peptide peak, present or not


def simulate(case: Case, periods: int, seed: int, first_period: int = 800) -> Simulated:
    random = np.random.default_rng(seed)
    borders = (first_period + np.arange(periods + 1)) * PERIOD
    centres = borders[:-1] + PERIOD / 2
    present = random.random(periods) < case.prevalence
    position = random.normal(centres, 0.05)
    replicates = []
    for replicate, gain in enumerate(case.gains):
        if replicate == 0 or case.fresh_chemical_noise:
            height = random.normal(case.chemical_height, case.chemical_height_sd, periods)
            centre, sharpness = random.normal(centres, 0.01), random.normal(5.5, 0.01, periods)
        points = case.points[replicate % len(case.points)]
        mz = borders[:-1] + PERIOD * (np.arange(points)[:, None] + 0.5) / points
        ions = height * np.exp(-((sharpness * (mz - centre)) ** 2))
        ions += present * case.height * np.exp(-((case.sharpness * (mz - position)) ** 2))
        intensity = gain * ions + 10 + random.normal(0, case.noise, mz.shape)
        replicates.append((mz.T.ravel(), intensity.T.ravel()))
    return Simulated(replicates, borders, present, position)


def simulate_counts(
    periods: int, seed: int, background: float, ions: float = 30.0, replicates: int = 3, prevalence: float = 0.1
) -> Simulated:
    """What the model leaves out: ions that arrive one by one as pulses of random size on a time-of-flight axis,
    peaks that tail, widen along m/z and span three decades from `ions` upwards, and chemical noise that is skewed,
    drifts in phase and fades from `background` ions a period.
    """
    random = np.random.default_rng(seed)
    borders = 900.2 + np.arange(periods + 1) * 1.00065
    centres = (borders[1:] + borders[:-1]) / 2
    present = random.random(periods) < prevalence
    position = random.normal(centres, 0.04)
    peptide = present * ions * 1000 ** (random.random(periods) ** 2)
    chemical = background * np.exp(-np.arange(periods) / 1200) * random.lognormal(0, 0.2, periods)
    spectra = []
    for _ in range(replicates):
        gain = random.lognormal(0, 0.3)
        peak = np.repeat(position, random.poisson(gain * peptide * random.lognormal(0, 0.15, periods)))
        peak += peak / 30_000 * (random.normal(size=len(peak)) + 0.6 * (random.exponential(size=len(peak)) - 1))
        noise = np.repeat(centres, random.poisson(gain * chemical))
        bell = random.normal(0, 0.12, len(noise)) + 0.08 * (random.exponential(size=len(noise)) - 1)
        noise += np.where(random.random(len(noise)) < 0.7, bell, random.uniform(-0.5, 0.5, len(noise)))
        roots = np.arange(np.sqrt(borders[0]) + 4e-4 * random.random(), np.sqrt(borders[-1]), 4e-4)
        arrivals = np.sqrt(np.concatenate([peak, noise]))
        counts = np.histogram(arrivals, roots, weights=random.gamma(3, 2, len(arrivals)))[0]
        pulses = np.convolve(counts, [0.4, 1, 0.4], "same") + random.normal(0, 0.4, len(counts))
        spectra.append((((roots[1:] + roots[:-1]) / 2) ** 2, np.maximum(np.rint(pulses), 0)))
    return Simulated(spectra, borders, present, position)
