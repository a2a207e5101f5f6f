"""The record that every identification reader yields, and the meaning of the engines' score names."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache
from math import isnan, nan
from typing import Any, NamedTuple

from mslib.io.ids.peptidoform import Modification
from mslib.mz import PROTON

_MAX_EXACT_INTEGER = 1e15  # float64 holds whole numbers exactly up to 2^53, which is 9e15


class Confidence(NamedTuple):
    probability: float = nan
    q_value: float = nan
    expect: float = nan
    score: float = nan  # higher is better


class Match(NamedTuple):
    """A peptide-spectrum match (PSM): a spectrum's best peptide. What a file does not say is NaN or empty."""

    source: str  # the raw file, as the identification file names it
    spectrum: str  # a native id, `scan=N` or `index=N`
    rt: float  # seconds
    charge: int
    sequence: str
    modifications: tuple[Modification, ...]
    proteins: tuple[str, ...]
    confidence: Confidence
    stated_mass: float = nan  # the engine's theoretical neutral mass
    precursor_mz: float = nan
    decoy: bool = False  # marked so by the file; accessions are examined later
    shared: bool = False  # said to be in several proteins, which need not all be listed
    rejected: bool = False  # by the file itself; it still counts where q-values are computed from decoys
    contaminant: bool = False  # flagged so by the file, whatever its accessions say
    faims_cv: float = nan  # volts; engines write 0 for none
    may_lack_fixed: bool = False  # the format leaves out fixed modifications, and has no mass that would show them


# The first pattern that fits a name gives its kind; an earlier pattern is also the better source of that kind.
_SCORE_NAMES = (
    (None, r"protein|ptm|site|locali[sz]|phospho|delta|next|rank|denovo|_score_|identity|homology"),
    ("q_value", r"^(?!.*pep(tide)?.?(level)?.?q).*q[-_ ]?value|^(psm-level )?(global )?fdr$|^ms:100(1491|2054|2354)$"),
    ("q_value", r"q[-_ ]?value"),
    ("probability", r"(i|inter)prophet.*probability"),
    ("error", r"posterior.?error|(^|[ :_])pep(_score)?$|^ms:1001493$"),
    ("probability", r"(prophet|posterior|peptide|psm-level).?probability|^probability$"),
    ("expect", r"^(?!.*spec).*(expect|e-?value)|^omssa(_score)?$"),
    ("score", r"hyperscore|xcorr|ionscore|rawscore|mvh|amanda|(^|:| )score$|confidence$"),
)


@lru_cache(maxsize=1024)
def _kind(name: str) -> tuple[int, str | None]:
    fits = ((place, kind) for place, (kind, pattern) in enumerate(_SCORE_NAMES) if re.search(pattern, name.lower()))
    return next(fits, (0, None))


def confidence_of(scores: Iterable[tuple[str | None, str | None]]) -> Confidence:
    """From (name, value) pairs as a file has them. Names that are no known score are passed over."""
    best: dict[str, tuple[int, float]] = {}
    for name, text in scores:
        place, kind = _kind(name or "")
        if kind is None or isnan(value := number(text)):
            continue
        if kind == "error":
            kind, value = "probability", max(1 - value, 0.0)
        if kind not in best or place < best[kind][0]:
            best[kind] = place, value
    return Confidence(**{kind: value for kind, (_, value) in best.items()})


def named_values(element: Any, *tags: str) -> list[tuple[str, str]]:
    """The names and values of the XML elements with those tags, at any depth."""
    return [(item.get("name") or item.get("accession"), item.get("value")) for item in element.iter(*tags)]


def number(text: str | None) -> float:
    """NaN for the spellings of "no value"; ValueError for other text."""
    if text is None or text.strip().lower() in ("", "null", "na", "n/a", "n. def."):
        return nan
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"'{text}' is not a number") from None


def whole(text: str | None) -> int:
    """A charge or a count; 0 where there is none."""
    value = number(text)
    return int(value) if abs(value) < _MAX_EXACT_INTEGER else 0


def neutral_mass(mz: float, charge: int) -> float:
    return mz * abs(charge) - charge * PROTON if charge else nan
