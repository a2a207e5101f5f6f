"""Internal. The masses of formulas and adducts. Text that is neither raises a ValueError that says why."""

from __future__ import annotations

import re
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from molmass import ELECTRON, Formula, FormulaError

Mass = TypeVar("Mass", float, np.ndarray)

# The abbreviations of the adduct tables of the Fiehn lab, GNPS and MS-DIAL.
_SOLVENTS = {
    "ACN": "C2H3N",
    "DMSO": "C2H6OS",
    "FA": "CH2O2",
    "HAc": "C2H4O2",
    "Hac": "C2H4O2",
    "IsoProp": "C3H8O",
    "MeOH": "CH4O",
    "TFA": "C2HF3O2",
}
# These give the charge of an adduct that is written without one, such as M+Na.
_CARRIERS = dict.fromkeys(("H", "Li", "Na", "K", "NH4"), 1) | dict.fromkeys(("Cl", "Br", "HCOO", "CH3COO"), -1)
_TERM = re.compile(r"([+-])(\d*)([A-Z][A-Za-z0-9]*)")
_BODY = rf"(?P<molecules>\d*)M(?P<terms>(?:{_TERM.pattern})*)"
_BRACKETED = re.compile(rf"[\[(]{_BODY}[\])](?P<charge>\d*[+-]|[+-]\d+|\+*|-*)")
_BARE = re.compile(rf"{_BODY}(?P<charge>\+*|-*)")
_TYPOGRAPHY = str.maketrans("−–⁺⁻₀₁₂₃₄₅₆₇₈₉²³", "--+-012345678923", " ")
_RADICAL = "•·*."
# molmass would otherwise read a name such as GAG as a sequence, and Ac as acetyl.
_PLAIN_FORMULA: dict[str, Any] = dict.fromkeys(
    ("parse_groups", "parse_oligos", "parse_fractions", "parse_arithmetic", "allow_empty"), False
)


class Molecule(NamedTuple):
    mass: float  # monoisotopic, with the electrons of the neutral atoms
    charge: int  # as the formula states it, such as choline's C5H14NO+


@cache
def molecule(formula: str) -> Molecule:
    """Isotope labels are written as D, [13C] or [15N]."""
    try:
        parsed = Formula(formula.translate(_TYPOGRAPHY), **_PLAIN_FORMULA)
        return Molecule(parsed.monoisotopic_mass + parsed.charge * ELECTRON.mass, parsed.charge)
    except FormulaError as error:
        raise ValueError(f"'{formula}' is not a formula such as C6H12O6 or [13C]2C3H8D3NO2 ({error.message})") from None


class Adduct(NamedTuple):
    """A form in which a molecule is seen: an adduct, a multimer or an in-source fragment."""

    name: str  # in the usual notation, such as [2M+Na]+
    molecules: int
    shift: float  # what the ion weighs beyond its molecules
    charge: int  # with its sign

    def mz(self, neutral_mass: Mass) -> Mass:
        return (self.molecules * neutral_mass + self.shift) / abs(self.charge)

    def neutral_mass(self, mz: Mass) -> Mass:
        return (mz * abs(self.charge) - self.shift) / self.molecules


@cache
def adduct(text: str) -> Adduct:
    """Reads [M+H]+, [M+2H]2+, [2M-H]-, [M+H-H2O]+ and [M]+, and shorter forms such as M+Na and M+FA-H."""
    plain = text.translate(_TYPOGRAPHY).rstrip(_RADICAL)
    match = _BRACKETED.fullmatch(plain) or _BARE.fullmatch(plain)
    if not match or not (molecules := int(match["molecules"] or 1)):
        raise ValueError(f"'{text}' is not an adduct such as [M+H]+, [M-H]- or [2M+Na]+")
    terms = [(int(sign + (count or "1")), part) for sign, count, part in _TERM.findall(match["terms"])]
    if stated := match["charge"]:
        charge = int(stated.strip("+-") or len(stated)) * (1 if "+" in stated else -1)
    else:
        charge = sum(count * _CARRIERS.get(part, 0) for count, part in terms)
    if not charge:
        raise ValueError(f"the adduct '{text}' has no charge; write it as in [M+H]+ or [M-H]-")
    try:
        shift = sum(count * molecule(_SOLVENTS.get(part, part)).mass for count, part in terms)
    except ValueError as error:
        raise ValueError(f"in the adduct '{text}', {error}") from None
    name = f"[{_above_one(molecules)}M{match['terms']}]{_above_one(abs(charge))}{'+' if charge > 0 else '-'}"
    return Adduct(name, molecules, shift - charge * ELECTRON.mass, charge)


def _above_one(count: int) -> str:
    return str(count) if count > 1 else ""
