"""The phase of the chemical noise along m/z, from each period's first two Fourier coefficients."""

from __future__ import annotations

import numpy as np

from mslib.spectrum.bayes.windows import NEAR, WIDE, follow, window_sum

_CHEMICAL_WIDTHS = 0.1, 0.25  # the lower limit is the paper's rho <= 7; above the upper, periods run together


def phase_lags(first: np.ndarray) -> np.ndarray:
    """By how much each replicate's phase runs ahead of the sample's, where that is beyond doubt.

    A warp on a few weak peaks can leave replicates further apart than a peptide peak is wide.
    """
    lags = np.zeros(first.shape)
    for _ in range(3 if len(first) > 1 else 0):
        turned = first * np.exp(-1j * lags)
        products = (first * np.conj(turned.sum(axis=0) - turned)).T
        along, across = window_sum(products.real, NEAR), window_sum(products.imag, NEAR)
        angle = np.arctan2(across, along)
        scatter = window_sum((products * np.exp(-1j * angle)).imag ** 2, NEAR) + 0.05
        variance = scatter / np.maximum(along**2 + across**2, 1e-9)
        sure = np.clip(1 - 4 * variance / np.maximum(angle**2, 1e-12), 0, 1) * np.clip(2 - 40 * variance, 0, 1)
        lags += ((sure * angle).T - lags) * (len(first) - 1) / len(first)
        lags -= lags.mean(axis=0)
    return follow(lags.T, np.ones(first.shape[1]), NEAR // 4, pull=1e-6).T


def learn_phase(harmonics: np.ndarray, nominal: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """The periods' centres, and the width of the chemical noise in each.

    Where a window shows no periodicity a wider one decides, and failing all the mass rule of peptides does, which puts
    them near multiples of the period.
    """
    first, second = harmonics.T
    direction = np.ones(len(first), complex)
    for reach in (len(first), WIDE, NEAR):
        total = window_sum(first.real, reach) + 1j * window_sum(first.imag, reach)
        coherence = np.abs(total) ** 2 / np.maximum(window_sum(np.abs(first) ** 2, reach), 1e-9)
        trust = np.clip((coherence - 4) / 8, 0, 1)
        direction = np.exp(1j * np.angle(trust * np.exp(1j * np.angle(total)) + (1 - trust) * direction))
    angle = follow(np.unwrap(np.angle(direction)), np.ones(len(first)), NEAR // 4, pull=1e-6)
    centre = nominal + period * angle / (2 * np.pi)

    # The second harmonic of a row of bells is exp(-6 (pi width / period)^2) of the first.
    sums = [window_sum((harmonic * np.exp(-1j * n * angle)).real, WIDE) for n, harmonic in ((1, first), (2, second))]
    ratio = np.clip((sums[1] + 0.25) / (np.maximum(sums[0], 0) + 1), 1e-6, 1)
    return centre, np.clip(period / np.pi * np.sqrt(-np.log(ratio) / 6), *_CHEMICAL_WIDTHS)
