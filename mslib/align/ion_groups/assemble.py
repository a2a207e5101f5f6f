"""From scored pairs to groups that each have one neutral mass, at a chance rate that decoys estimate.

Grouping by mass rules, co-elution and correlation follows CAMERA (Kuhl et al., Anal. Chem. 84:283, 2012).
"""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from mslib.align.ion_groups.pairs import Ions, Windows, find_pairs
from mslib.align.ion_groups.relations import ISOTOPE, decoy_tables, relations_of
from mslib.align.ion_groups.score import prior_odds, score_pairs
from mslib.chemistry import Adduct, adduct

_DECOY_TABLES = 4, 20  # the fewest and the most
_DECOY_ROWS = 200_000  # rows times tables; enough to count a rate of a few percent well
_NAMING_ROUNDS = 2
_STRONGER_BASE = 1.0  # log odds, for the reading in which the base ion is the stronger; empirical
_LATER_FORM = 0.05  # log odds for each place down the list of forms, which begins with the commonest
_PROTONATED, _AMMONIATED, _DEAMINATED = map(adduct, ("[M+H]+", "[M+NH4]+", "[M+H-NH3]+"))
_SMALL_AMINE = 300.0  # Da; above it, amides and lipids with nitrogen do form ammonium adducts


class Grouping(NamedTuple):
    """`members` has `main` (the number of the group's main ion), `adduct` and `neutral_mass`, by grouped ion."""

    members: pd.DataFrame
    chance_rate: float = np.nan  # rows that decoy relations group, over those that the real ones group
    mz_scatter_ppm: float = np.nan
    rt_scatter: float = np.nan


NO_GROUPS = Grouping(pd.DataFrame({"main": [0], "adduct": [None], "neutral_mass": [np.nan]})[:0])


def group_ions(ions: Ions, forms: Sequence[Adduct], windows: Windows, max_chance: float) -> Grouping:
    relations = relations_of(forms, set(ions.rows["polarity"].tolist()))
    decoys = int(np.clip(_DECOY_ROWS // len(ions.rows), *_DECOY_TABLES))
    pairs = find_pairs(ions, [relations, *decoy_tables(relations, forms, decoys)], windows)
    if not (pairs["table"] == 0).any():
        return NO_GROUPS
    described = pd.DataFrame(
        [(it.base, it.partner, it.prior) for it in relations], None, ["base_form", "form", "prior"]
    )
    pairs = pairs.join(described, on="relation")
    scores = score_pairs(ions, pairs, windows, decoys)
    pairs["preference"] = _preference(ions, pairs)

    # The readings of two rows at first share their count. Later a relation counts only the pairs that it has won.
    is_target = pairs["table"].to_numpy() == 0
    weights = expit(scores.evidence + prior_odds(pairs, expit(scores.evidence) * is_target, decoys)) * is_target
    rivals = [pairs["table"], np.minimum(pairs["base"], pairs["partner"]), np.maximum(pairs["base"], pairs["partner"])]
    weights *= (pairs["prior"] / pairs.groupby(rivals)["prior"].transform("sum")).to_numpy()
    for _ in range(_NAMING_ROUNDS):
        pairs["odds"] = scores.evidence + prior_odds(pairs, weights, decoys)
        chosen = _assemble(pairs[is_target])
        counts = pairs.index.isin(chosen.index) | (is_target & (pairs["form"].to_numpy() == ISOTOPE))
        weights = expit(pairs["odds"].to_numpy()) * counts
    by_chance = [_row_odds(_assemble(table)) for _, table in pairs[~is_target].groupby("table")]
    least, rate = _cut(_row_odds(chosen), np.concatenate([[], *by_chance]), decoys, max_chance)
    chosen = chosen[chosen["odds"] >= least]
    if chosen.empty:
        return NO_GROUPS
    mz = ions.rows["mz"].to_numpy()[chosen["partner"]]
    ppm = np.median(scores.mz_scale[chosen.index] * windows.at(mz) / mz) * 1e6
    seconds = np.median(scores.rt_scale[chosen.index]) * windows.seconds
    return Grouping(_members(ions, forms, chosen), rate, float(ppm), float(seconds))


def _preference(ions: Ions, pairs: pd.DataFrame) -> np.ndarray:
    """Decides between readings of the same mass difference, such as an ammonium adduct and a loss of ammonia."""
    height = np.log(ions.rows["intensity"].to_numpy())
    stronger = np.tanh(height[pairs["base"]] - height[pairs["partner"]])
    return _STRONGER_BASE * stronger - _LATER_FORM * (pairs["base_form"] + pairs["form"]).to_numpy()


def _assemble(pairs: pd.DataFrame) -> pd.DataFrame:
    """The pairs that make the groups. A leftover isotope is no adduct of anything, and follows its own ion."""
    likely = pairs[pairs["odds"] > 0].sort_values("odds", ascending=False, kind="stable")
    isotopes = likely[likely["form"] == ISOTOPE].drop_duplicates("partner")
    is_free = ~likely["base"].isin(isotopes["partner"]) & ~likely["partner"].isin(isotopes["partner"])
    adducts = likely.loc[_best_stars(likely[is_free & (likely["form"] != ISOTOPE)])]
    of_ion = isotopes["base"].map(_odds_by_row(adducts))
    return pd.concat([adducts, isotopes.assign(odds=np.minimum(isotopes["odds"], of_ion))[of_ion.notna()]])


def _best_stars(pairs: pd.DataFrame) -> list[int]:
    """A base ion in one form fixes a neutral mass. The mass that explains most takes its rows first, and so on."""
    stars = defaultdict(list)
    for pair in pairs[["base", "base_form", "partner", "form", "odds", "preference"]].itertuples():
        stars[pair.base, pair.base_form].append(pair)
    queue, taken, chosen = [(-np.inf, star) for star in sorted(stars)], set[int](), list[int]()
    while queue:
        before, star = heapq.heappop(queue)
        rows, by_form = {star[0]}, {}
        for pair in stars[star] if star[0] not in taken else ():
            if pair.partner not in taken and pair.partner not in rows and pair.form not in by_form:
                by_form[pair.form] = pair
                rows.add(pair.partner)
        if not by_form:
            continue
        cost = -sum(it.odds for it in by_form.values()) - max(it.preference for it in by_form.values())
        if cost > before:
            heapq.heappush(queue, (cost, star))
        else:
            taken |= rows
            chosen += [it.Index for it in by_form.values()]
    return chosen


def _odds_by_row(chosen: pd.DataFrame) -> pd.Series:
    """The threshold up to which each row stays in a group."""
    return pd.concat([chosen.set_index(it)["odds"] for it in ("base", "partner")]).groupby(level=0).max()


def _row_odds(chosen: pd.DataFrame) -> np.ndarray:
    return _odds_by_row(chosen).to_numpy()


def _cut(real: np.ndarray, by_chance: np.ndarray, decoys: int, max_chance: float) -> tuple[float, float]:
    """The lowest threshold that keeps to the chance rate, and the rate there. One decoy row is added for caution."""
    real = np.sort(real)
    expected = (len(by_chance) - np.searchsorted(np.sort(by_chance), real) + 1) / decoys
    rates = expected / (len(real) - np.searchsorted(real, real))
    passing = np.flatnonzero(rates <= max_chance)
    return (real[passing[0]], float(rates[passing[0]])) if len(passing) else (np.inf, np.nan)


def _members(ions: Ions, forms: Sequence[Adduct], chosen: pd.DataFrame) -> pd.DataFrame:
    """The main ion is the base ion. The neutral mass is the median of what the group's ions give."""
    adducts, isotopes = chosen[chosen["form"] != ISOTOPE], chosen[chosen["form"] == ISOTOPE]
    groups: dict[int, dict[int, Adduct]] = {}
    for base, base_form, partner, form in adducts[["base", "base_form", "partner", "form"]].to_numpy().tolist():
        groups.setdefault(base, {base: forms[base_form]})[partner] = forms[form]
    mz, rows = ions.rows["mz"].to_numpy(), dict[int, tuple[int, str, float]]()
    for base, group in groups.items():
        if _DEAMINATED in forms and _is_deaminated(group, mz[base]):
            group = _as_deaminated(group)
        mass = median(form.neutral_mass(mz[ion]) for ion, form in group.items())
        rows |= {ion: (next(iter(group)), form.name, mass) for ion, form in group.items()}
    members = pd.DataFrame(rows.values(), list(rows), NO_GROUPS.members.columns)
    return pd.concat([members, members.loc[isotopes["base"]].set_axis(isotopes["partner"]).assign(adduct=None)])


def _is_deaminated(group: dict[int, Adduct], base_mz: float) -> bool:
    """Whether a supposed [M+H]+ is rather what is left of the supposed [M+NH4]+, as with tryptophan.

    By the nitrogen rule an ion of even m/z has nitrogen, and such a small molecule takes a proton, not ammonium. Losses
    fit both readings, but any other adduct settles the mass.
    """
    others = [it for it in group.values() if it.shift > 0 or it.molecules > 1 or it.charge != 1]
    return others == [_PROTONATED, _AMMONIATED] and base_mz < _SMALL_AMINE and round(base_mz) % 2 == 0


def _as_deaminated(group: dict[int, Adduct]) -> dict[int, Adduct]:
    main = {ion: _PROTONATED for ion, it in group.items() if it == _AMMONIATED}
    return main | {ion: adduct(it.name.replace("]", "-NH3]")) for ion, it in group.items() if ion not in main}
