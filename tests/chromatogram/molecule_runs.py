"""Runs of small molecules whose isotopes, with their fine structure, come from pyOpenMS."""

from typing import NamedTuple

import numpy as np
import pytest

from mslib.scans import PeakMap

TIMES, SIGMA, LIMIT = np.arange(0, 240, 0.5), 2.0, 1000.0
# The resolving power at an m/z, and the scatter of a strong centroid.
ANALYSERS = {
    "orbitrap": (lambda mz: 140_000 * (200 / mz) ** 0.5, 0.5e-6),
    "fast orbitrap": (lambda mz: 35_000 * (200 / mz) ** 0.5, 1e-6),
    "tof": (lambda mz: 25_000 + 0 * mz, 3e-6),
}


class Ion(NamedTuple):
    formula: str  # of the ion, with its adduct
    rt: float
    height: float = 1e6  # of the monoisotopic peak
    charge: int = 1
    label: float = 0.0  # Da that are added to every isotope

    def lines(self):
        """The m/z of the isotopes in ascending order, and their heights."""
        oms = pytest.importorskip("pyopenms")
        generator = oms.FineIsotopePatternGenerator(1e-5, False, False)
        found = oms.EmpiricalFormula(self.formula).getIsotopeDistribution(generator).getContainer()
        mass, share = np.array(sorted((it.getMZ(), it.getIntensity()) for it in found)).T
        return (mass + self.label) / self.charge, self.height * share / share[0]

    @property
    def area(self):
        return self.lines()[1].sum() * SIGMA * np.sqrt(2 * np.pi)


def record(ions, analyser, seed=0):
    """Lines that are closer than the peak width make one centroid, and those below LIMIT none."""
    rng, (resolution, scatter) = np.random.default_rng(seed), ANALYSERS[analyser]
    lines = np.concatenate([np.c_[mz, top, np.full(len(mz), it.rt)] for it in ions for mz, top in [it.lines()]])
    mz, top, rt = lines[np.argsort(lines[:, 0])].T
    scans = []
    for time in TIMES:
        height = top * np.exp(-0.5 * ((time - rt) / SIGMA) ** 2)
        at = np.r_[mz[height > LIMIT / 20], rng.uniform(100, 1000, 60)]
        height = np.r_[height[height > LIMIT / 20], LIMIT * (1 + rng.exponential(0.3, 60))][np.argsort(at)]
        at.sort()
        while (gaps := np.diff(at) * resolution(at[1:]) / at[1:]).min() < 1:
            is_merged = (gaps < 1) & (gaps <= np.r_[np.inf, gaps[:-1]]) & (gaps < np.r_[gaps[1:], np.inf])
            group = np.r_[0, np.cumsum(~is_merged)]
            at, height = np.bincount(group, at * height) / np.bincount(group, height), np.bincount(group, height)
        at = at * (1 + scatter * np.sqrt(1 + 10 * LIMIT / height) * rng.normal(size=len(at)))
        height = height * (1 + np.sqrt(0.04**2 + 0.04 * LIMIT / height) * rng.normal(size=len(at)))
        scans.append(np.c_[at, height][np.argsort(at)][height[np.argsort(at)] > LIMIT])
    points, offsets = np.concatenate(scans), np.cumsum([0, *map(len, scans)])
    return PeakMap(TIMES, offsets, points[:, 0].copy(), points[:, 1].astype(np.float32))


FORMULAS = {
    "atrazine": "C8H15ClN5",
    "diclofenac": "C14H10Cl2NO2",
    "triclosan": "C12H6Cl3O2",
    "tetrachlorobisphenol A": "C15H11Cl4O2",
    "pentachlorophenol": "C6Cl5O",
    "hexachlorophene": "C13H5Cl6O2",
    "endosulfan sulphate": "C9H5Cl6O4S",
    "bromacil": "C9H14BrN2O2",
    "bromoxynil": "C7H2Br2NO",
    "tribromophenol": "C6H2Br3O",
    "tetrabromobisphenol A": "C15H11Br4O2",
    "profenofos": "C11H16BrClO3PS",
    "chlorantraniliprole": "C18H15BrCl2N5O2",
    "methionine": "C5H12NO2S",
    "glutathione disulphide": "C20H33N6O12S2",
    "ceftriaxone": "C18H19N8O7S3",
    "disulfiram": "C10H21N2S4",
    "PFOS": "C8F17O3S",
    "glucose + Cl": "C6H12O6Cl",
    "PC 34:1 + Cl": "C42H82NO8PCl",
    "sucrose + K": "C12H22O11K",
    "adenosine": "C10H14N5O4",
    "TG 52:2": "C55H106NO6",
}
DOUBLY_CHARGED = {"vancomycin": "C66H77Cl2N9O24", "chloroquine": "C18H28ClN3", "bromophenol blue": "C19H8Br4O5S"}


def library(height):
    """The compounds by name, each at a time of its own."""
    named = [(name, it, 1) for name, it in FORMULAS.items()] + [(name, it, 2) for name, it in DOUBLY_CHARGED.items()]
    return {name: Ion(it, 15 + 8.1 * k, height, charge) for k, (name, it, charge) in enumerate(named)}
