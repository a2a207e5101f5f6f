"""Modified peptides: every search engine's spelling becomes one ProForma text and one theoretical mass."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import repeat
from typing import NamedTuple

# Monoisotopic masses in Da.
HYDROGEN = 1.007825032
WATER = 18.010564684
RESIDUES = {
    "G": 57.02146372, "A": 71.03711378, "S": 87.03202840, "P": 97.05276385, "V": 99.06841391, "T": 101.04767847,
    "C": 103.00918478, "L": 113.08406398, "I": 113.08406398, "J": 113.08406398, "N": 114.04292744,
    "D": 115.02694302, "Q": 128.05857751, "K": 128.09496301, "E": 129.04259309, "M": 131.04048491,
    "H": 137.05891186, "F": 147.06841391, "U": 150.95363508, "R": 156.10111102, "Y": 163.06332853,
    "W": 186.07931295, "O": 237.14772686,
}  # fmt: skip
# The common entries of Unimod: accession, name, mass shift. Where a rounded mass fits several, the first is taken.
MODIFICATIONS = (
    (1, "Acetyl", 42.010565), (2, "Amidated", -0.984016), (3, "Biotin", 226.077598), (4, "Carbamidomethyl", 57.021464),
    (5, "Carbamyl", 43.005814), (6, "Carboxymethyl", 58.005479), (7, "Deamidated", 0.984016),
    (17, "NIPCAM", 99.068414), (21, "Phospho", 79.966331), (23, "Dehydrated", -18.010565),
    (24, "Propionamide", 71.037114), (26, "Pyro-carbamidomethyl", 39.994915), (27, "Glu->pyro-Glu", -18.010565),
    (28, "Gln->pyro-Glu", -17.026549), (30, "Cation:Na", 21.981943), (34, "Methyl", 14.015650),
    (35, "Oxidation", 15.994915), (36, "Dimethyl", 28.031300), (37, "Trimethyl", 42.046950),
    (39, "Methylthio", 45.987721), (40, "Sulfo", 79.956815), (41, "Hex", 162.052824), (43, "HexNAc", 203.079373),
    (44, "Farnesyl", 204.187801), (45, "Myristoyl", 210.198366), (47, "Palmitoyl", 238.229666),
    (58, "Propionyl", 56.026215), (64, "Succinyl", 100.016044), (108, "Nethylmaleimide", 125.047679),
    (121, "GG", 114.042927), (122, "Formyl", 27.994915), (188, "Label:13C(6)", 6.020129),
    (199, "Dimethyl:2H(4)", 32.056407), (214, "iTRAQ4plex", 144.102063), (259, "Label:13C(6)15N(2)", 8.014199),
    (267, "Label:13C(6)15N(4)", 10.008269), (299, "Carboxy", 43.989829), (312, "Cysteinyl", 119.004099),
    (330, "Dimethyl:2H(6)13C(2)", 36.075670), (345, "Trioxidation", 47.984744), (354, "Nitro", 44.985078),
    (385, "Ammonia-loss", -17.026549), (425, "Dioxidation", 31.989829), (481, "Label:2H(4)", 4.025107),
    (510, "Dimethyl:2H(4)13C(2)", 34.063117), (737, "TMT6plex", 229.162932), (738, "TMT2plex", 225.155833),
    (739, "TMT", 224.152478), (747, "Malonyl", 86.000394), (1289, "Butyryl", 70.041865),
    (1363, "Crotonyl", 68.026215), (2016, "TMTpro", 304.207146), (730, "iTRAQ8plex", 304.205360),
    (2114, "Lactylation", 72.021129),
)  # fmt: skip
_SHIFTS = {key: shift for number, name, shift in MODIFICATIONS for key in (f"unimod:{number}", name.lower())}
_MAXQUANT_NAMES = {"ac": 1, "ox": 35, "ph": 21, "de": 7, "deamidation": 7, "glygly": 121}
_SHIFTS |= {name: _SHIFTS[f"unimod:{number}"] for name, number in _MAXQUANT_NAMES.items()}
_SAME_MASS = 0.002  # Da; engines round shifts to three decimals at worst
_NUMBER = re.compile(r"([-+]?)\d+(?:\.(\d*))?")

# Position 0 is the N-terminus and length + 1 the C-terminus, and None is unknown. A shift of unknown mass is given by
# its name.
Modification = tuple[int | None, float | str]
_STATED_MASS_TOLERANCE = 0.003  # Da; empirical: a stated mass this close agrees with the computed one
_ALKYLATION_TOLERANCE = 0.02  # Da; empirical: the same, once cysteines are taken to be alkylated
_MIN_UNEXPLAINED_MASS = 0.5  # Da; less is taken for an error of mass, not a modification
_ROUNDING = 0.6  # of the last decimal: half, with a margin


class Peptidoform(NamedTuple):
    text: str
    mass: float  # neutral and monoisotopic; NaN where a residue or a modification is unknown


def shift_of(name: str) -> float | str:
    """The mass shift of `Oxidation`, `Oxidation (M)`, `UNIMOD:35` or `+15.995`; an unknown name comes back."""
    key = re.sub(r"^(chemmod|u):|\s+\(.*\)$", "", name.strip().lower())
    number = _NUMBER.fullmatch(key)
    return _snapped(float(key), len(number[2] or "")) if number else _SHIFTS.get(key, name.strip())


def shift_from_total(sequence: str, position: int, mass: float) -> float:
    """The shift behind the whole mass of a modified residue or terminus."""
    if 0 < position <= len(sequence):
        return mass - RESIDUES.get(sequence[position - 1], 0.0)
    return mass - (HYDROGEN if position == 0 else WATER - HYDROGEN)


@lru_cache(maxsize=4096)
def _snapped(shift: float, decimals: int = 6) -> float:
    tolerance = max(_SAME_MASS, _ROUNDING * 10.0**-decimals)
    near = [known for _, _, known in MODIFICATIONS if abs(known - shift) <= tolerance]
    if not near:
        return shift
    return min(near, key=lambda known: abs(known - shift)) if decimals > 2 else near[0]


@lru_cache(maxsize=1 << 16)
def parse(text: str, *, unsigned_shifts: bool = False) -> tuple[str, tuple[Modification, ...]]:
    """The residues and modifications of a peptide as OpenMS, Sage, MaxQuant or ProForma write it.

    A number without a sign is the whole mass of its residue. With `unsigned_shifts` it is a shift, unless it is the
    whole mass of a known modification, as in `M[147]`.
    """
    sequence, modifications, at_end = "", [], False
    for token in _tokens(re.sub(r"p([STY])(?=[A-Z_(])", r"\1(Phospho)", text) if text[:1] == "_" else text):
        if token[0] in "([":
            position, name = len(sequence) + at_end, token[1:-1]
            number = _NUMBER.fullmatch(name)
            if number and not number[1]:
                decimals = len(number[2] or "")
                shift = _snapped(shift_from_total(sequence, position, float(name)), decimals)
                as_written = _snapped(float(name), decimals)
                is_total = shift in _SHIFTS.values() and not (decimals and as_written in _SHIFTS.values())
                modifications.append((position, as_written if unsigned_shifts and not is_total else shift))
            else:
                modifications.append((position, shift_of(name)))  # type: ignore[arg-type]
        elif "A" <= token <= "Z":
            sequence += token
        elif token in ".-_nc":
            at_end = bool(sequence)
        else:
            raise ValueError(f"'{text}' is not a peptide")
    return sequence, tuple(modifications)


def _tokens(text: str) -> Iterator[str]:
    """Single characters, and whole bracketed groups, which may nest."""
    depth, start = 0, 0
    for index, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if depth == 0:
            yield text[start : index + 1]
            start = index + 1
    if depth:
        raise ValueError(f"the brackets of the peptide '{text}' do not pair")


@lru_cache(maxsize=1 << 16)
def peptidoform(sequence: str, modifications: tuple[Modification, ...], stated_mass: float | None) -> Peptidoform:
    """The mass is computed, unless the file's own differs: files leave out fixed modifications and labels."""
    computed = _assemble(sequence, modifications)
    if stated_mass is None or abs(stated_mass - computed.mass) < _STATED_MASS_TOLERANCE:
        return computed
    fixed = _assemble(sequence, alkylated(sequence, modifications))
    if abs(stated_mass - fixed.mass) < _ALKYLATION_TOLERANCE:
        return fixed
    unexplained, mark = stated_mass - computed.mass, "" if "]?" in computed.text else "?"
    return Peptidoform(
        f"[{unexplained:+.2f}]{mark}{computed.text}" if abs(unexplained) > _MIN_UNEXPLAINED_MASS else computed.text,
        stated_mass,
    )


def alkylated(sequence: str, modifications: tuple[Modification, ...]) -> tuple[Modification, ...]:
    """The modifications, and carbamidomethyl on each cysteine that has none."""
    taken = {position for position, _ in modifications}
    cysteines = [place for place, residue in enumerate(sequence, 1) if residue == "C" and place not in taken]
    return modifications + tuple((place, _SHIFTS["unimod:4"]) for place in cysteines)


def _assemble(sequence: str, modifications: tuple[Modification, ...]) -> Peptidoform:
    mass = WATER + sum(map(RESIDUES.get, sequence, repeat(math.nan)))
    if not modifications:
        return Peptidoform(sequence, mass)
    tags = [""] * (len(sequence) + 3)  # the last is for those without a position
    for position, change in sorted(modifications, key=str):
        if position is None:
            position = -1
        elif not 0 <= position <= len(sequence) + 1:
            raise ValueError(f"the peptide {sequence} has no position {position}")
        if isinstance(change, str):
            mass, tags[position] = math.nan, f"{tags[position]}[{change}]"
        elif abs(change) > _SAME_MASS:
            shift = _snapped(change)
            mass, tags[position] = mass + shift, f"{tags[position]}[{shift:+.4f}]"
    body = "".join(residue + tag for residue, tag in zip(sequence, tags[1:]))
    placed = "-".join(part for part in (tags[0], body, tags[-2]) if part)
    return Peptidoform(f"{tags[-1]}?{placed}" if tags[-1] else placed, mass)
