"""Filters a file's peptide-spectrum matches (PSMs) by q-value, probability or E-value."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib.io.ids.psm import Confidence
from mslib.params.ids import IdsParams

# After an accession, REV_ begins the UniProt name of a real protein: sp|P04618|REV_HV1H2.
_DECOY = r"(^|\|)(decoy|reversed?|xxx|random|shuffled?)[_:-]|^([a-z]+\|)?rev[_:-]|^##|_(decoy|reversed)($|\|)"


class Evidence(NamedTuple):
    """What any match of a file has."""

    q_value: bool
    probability: bool
    expect: bool
    score: bool
    decoy: bool
    positive_q: bool

    @classmethod
    def of(cls, matches: pd.DataFrame) -> Evidence:
        has = {name: bool(matches[name].notna().any()) for name in Confidence._fields}
        return cls(**has, decoy=bool(matches["decoy"].any()), positive_q=bool((matches["q_value"] > 0).any()))

    @classmethod
    def pooled(cls, batches: Iterable[Evidence]) -> Evidence:
        return cls(*map(any, zip(*batches)))


class Rule(NamedTuple):
    text: str  # empty where the file gives no ground for a choice
    column: str | None = None
    low: float = -np.inf
    high: float = np.inf
    by: str = ""  # the score from which q-values have to be computed first

    @property
    def needs_decoys(self) -> bool:
        return bool(self.by)

    @property
    def has_error_rate(self) -> bool:
        return self.column in ("q_value", "probability")


def without_decoy_proteins(matches: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """A match is a decoy if its file says so, or if all of its proteins are. Other matches keep their targets only."""
    pattern = re.compile(f"{_DECOY}|^{re.escape(prefix)}" if prefix else _DECOY, re.IGNORECASE)
    targets = {
        listed: tuple(sorted({name for name in listed if not pattern.search(name)})) for listed in set(matches.proteins)
    }
    all_decoys = np.array([bool(listed) and not targets[listed] for listed in matches.proteins], bool)
    return matches.assign(proteins=[targets[listed] for listed in matches.proteins], decoy=matches.decoy | all_decoys)


def choose_rule(has: Evidence, params: IdsParams) -> Rule:
    """By the file's q-values, else its probabilities, else q-values from its decoys, else its E-values."""
    by_q = Rule(f"q-value at most {params.max_q:g}", "q_value", high=params.max_q)
    has_scored_decoys = has.decoy and (has.expect or has.score)
    # FragPipe writes a q-value of 0 in every row where it has computed none.
    if has.positive_q or (has.q_value and not has.probability and not has_scored_decoys):
        return by_q
    if has.probability:
        return Rule(f"probability at least {params.min_probability:g}", "probability", low=params.min_probability)
    if has_scored_decoys:
        return by_q._replace(text=f"{by_q.text}, from the file's decoys", by="expect" if has.expect else "score")
    if has.expect:
        return Rule(f"E-value at most {params.max_expect:g}", "expect", high=params.max_expect)
    return Rule("no filter" if params.trust_unscored else "")


def trusted(matches: pd.DataFrame, rule: Rule) -> pd.DataFrame:
    passes = matches[rule.column].between(rule.low, rule.high) if rule.column else bool(rule.text)
    kept = matches[~matches["decoy"] & ~matches["rejected"] & passes]
    return kept if rule.column == "q_value" else kept.assign(q_value=np.nan)  # any that it has are placeholders


def scores_of(matches: pd.DataFrame, by: str) -> pd.DataFrame:
    """The few bytes of each match that `q_values_of` needs. Its spectrum is a hash, or 0 where it has no name."""
    spectrum = pd.util.hash_pandas_object(matches[["source", "spectrum"]], index=False) * (matches["spectrum"] != "")
    score = -matches[by] if by == "expect" else matches[by]
    return pd.DataFrame({"spectrum": spectrum, "score": score, "decoy": matches["decoy"]})


def q_values_of(scores: pd.DataFrame) -> np.ndarray:
    """For all the matches of a file at once. Those that are not the best of their spectrum get NaN."""
    best = _best_of_each_spectrum(scores.reset_index(drop=True).dropna(subset="score"))
    q_values = np.full(len(scores), np.nan)
    q_values[best.index] = decoy_q_values(best.score.to_numpy(), best.decoy.to_numpy())
    return q_values


def _best_of_each_spectrum(matches: pd.DataFrame) -> pd.DataFrame:
    """Engines report a spectrum of unknown charge once for each charge that they tried."""
    ordered = matches.sort_values(["score", "decoy"], ascending=False, kind="stable")
    return ordered[(ordered.spectrum == 0) | ~ordered.duplicated("spectrum")].sort_index()


def decoy_q_values(scores: np.ndarray, is_decoy: np.ndarray) -> np.ndarray:
    """Target-decoy q-values: the lowest ratio of decoys to targets that admits each PSM (Elias and Gygi 2007)."""
    levels, level = np.unique(-scores, return_inverse=True)
    decoys = np.cumsum(np.bincount(level, is_decoy, len(levels)))
    targets = np.cumsum(np.bincount(level, ~is_decoy, len(levels)))
    rates = np.minimum(decoys / np.maximum(targets, 1), 1)
    return np.minimum.accumulate(rates[::-1])[::-1][level]
