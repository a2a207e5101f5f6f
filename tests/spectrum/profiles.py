"""Profiles with known ions, as several kinds of instrument would record them."""

import numpy as np
from scipy.stats import poisson

PEPTIDES = np.array([905, 1105, 1296, 1427, 1648, 1820]) * 1.000495
LIPIDS = np.array([496.340, 703.575, 734.569, 760.585, 782.567, 810.601, 834.601])


def flight_axis(low, high, step):
    """With this step at the upper end."""
    return np.arange(low**0.5, high**0.5, step / (2 * high**0.5)) ** 2


def profile(mz, ions=PEPTIDES, power=12_000, background=3.0, seed=0, height=3000):
    signal = np.zeros(len(mz))
    for ion in ions:
        for isotope, share in enumerate(poisson.pmf(np.arange(6), ion / 1800)):
            sd = ion / power / 2.355
            near = slice(*np.searchsorted(mz, ion + 1.003 * isotope + np.array([-5, 5]) * sd))
            signal[near] += height * share * np.exp(-0.5 * ((mz[near] - ion - 1.003 * isotope) / sd) ** 2)
    return mz, np.random.default_rng(seed).poisson(signal + background).astype(float)


def reflector(seed=0, **options):
    return profile(flight_axis(850, 1900, 0.04), seed=seed, **options)


def linear(seed=0, step=0.2, **options):
    return profile(flight_axis(300, 4000, step), [1105, 1648, 2465, 3100], power=500, seed=seed, **options)


def without_zeros(mz, intensity, flanks=False):
    kept = (np.convolve(intensity, np.ones(3), "same") if flanks else intensity) > 0
    return mz[kept], intensity[kept]
