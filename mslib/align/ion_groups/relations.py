"""The m/z relations between two ions of one compound, and decoys of them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from mslib.chemistry import Adduct

ISOTOPE = -1  # in place of a form
# Their masses, and the most that they are of the monoisotopic ion: 13C; 37Cl, with 34S, 41K and 81Br near by; two 13C
_ISOTOPES = {1.003355: 0.8, 1.99705: 2.0, 2.00671: 0.4}
_HALF_AS_COMMON = 4  # places down the list of forms; empirical
_BASES = 3  # of each polarity. Every group has one of these first adducts
_NOMINAL_DA = 1.0005  # with the usual mass defect of an organic molecule, by which real differences cluster
_DECOY_STEPS = np.r_[-12:-1, 2:13]  # nominal masses; near enough for the density of differences to be the same
_DECOY_JITTER = 0.012  # Da; well within the width of such a cluster
_DECOY_CLEARANCE = 0.006  # Da between a decoy and every real relation
_DECOY_DRAWS = 20


class Relation(NamedTuple):
    """The partner's m/z is `slope` times that of the base ion, plus `offset`. Charges have their signs."""

    base: int  # a place in the list of forms
    partner: int
    base_charge: int
    partner_charge: int
    slope: float
    offset: float
    prior: float = 1.0  # the true pairs that it is taken to have before any is seen
    highest_ratio: float = np.inf  # of the partner's intensity to the base's


def relations_of(forms: Sequence[Adduct], polarities: set[int]) -> list[Relation]:
    """From each base form to every form that is not an earlier base, so that a group has one description."""
    ranks: dict[int, int] = {}
    for sign in polarities:
        ranks |= {at: rank for rank, at in enumerate(at for at, it in enumerate(forms) if it.charge * sign > 0)}
    bases = sorted(at for at, rank in ranks.items() if rank < _BASES)
    adducts = [
        _between(forms, a, b)._replace(prior=0.5 ** (2 * ranks[a] + ranks[b] / _HALF_AS_COMMON))
        for a in bases
        for b in sorted(ranks)
        if b > a or b not in bases
    ]
    isotopes = [
        Relation(ISOTOPE, ISOTOPE, sign, sign, 1.0, step, highest_ratio=ratio)
        for sign in sorted(polarities)
        for step, ratio in _ISOTOPES.items()
    ]
    return adducts + isotopes


def _between(forms: Sequence[Adduct], a: int, b: int) -> Relation:
    offset = forms[b].mz(forms[a].neutral_mass(0.0))
    return Relation(a, b, forms[a].charge, forms[b].charge, forms[b].mz(forms[a].neutral_mass(1.0)) - offset, offset)


def decoy_tables(relations: Sequence[Relation], forms: Sequence[Adduct], count: int) -> list[list[Relation]]:
    """In a table, each relation is off by a few nominal masses, and keeps about its mass defect."""
    real = [*relations, *(_between(forms, a, b) for a, b in permutations(range(len(forms)), 2))]
    slopes, offsets = np.array([(it.slope, it.offset) for it in real]).T
    signs = np.sign([(it.base_charge, it.partner_charge) for it in real])
    generators, tables = (
        [np.random.default_rng(seed) for seed in range(count)],
        [list[Relation]() for _ in range(count)],
    )
    for at, it in enumerate(relations):
        taken = np.abs(np.r_[0, offsets[(np.abs(slopes - it.slope) < 1e-6) & (signs == signs[at]).all(axis=1)]])
        for rng, table in zip(generators, tables):
            shifts = rng.choice(_DECOY_STEPS, _DECOY_DRAWS) * _NOMINAL_DA
            drawn = it.offset + (shifts + rng.uniform(-1, 1, _DECOY_DRAWS) * _DECOY_JITTER) / abs(it.partner_charge)
            clear = (offset for offset in drawn if np.abs(abs(offset) - taken).min() > _DECOY_CLEARANCE)
            table.append(it._replace(offset=next(clear, drawn[0])))
    return tables
