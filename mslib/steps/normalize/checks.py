"""Tells the user where normalisation had to choose a level, and where it moved one condition against another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.align.rt.guide_tree import Join
from mslib.io.samples.columns import blanks
from mslib.io.samples.design import Design
from mslib.steps.findings import Findings

# The constants are empirical. Lower limits catch smaller moves, and also more studies whose loading differs by chance.
_MIN_MOVE, _MIN_ERRORS = np.log(1.5), 4.0
_USUAL_SCATTER, _ITS_RUNS = (
    0.2,
    2,
)  # of the log loading within a condition; it counts as so many runs beside the study's
_ADVICE = "If you know what is constant, name it in normalize.anchors"


def report_levels(findings: Findings, names: Sequence[str], joins: Sequence[Join]) -> None:
    """Of the joins at which most features differed, the clearest case of each kind is told. `names` are the leaves'."""
    if rival := _largest([it.level.rival for it in joins], names, joins):
        findings.warnings.append(
            f"The data cannot settle the normalisation {rival[0]}: two sets of features, {rival[1]:.1f}-fold apart, could "
            f"each be the unchanged one. The set that needs less scaling was taken. {_ADVICE}."
        )
    elif majority := _largest([it.level.majority for it in joins], names, joins):
        findings.summary.append(
            f"Most features differ {majority[0]}. Normalisation follows the minority that agree, which leaves the median "
            f"feature {majority[1]:.1f}-fold apart; --set normalize.method=majority would level that one."
        )


def _largest(distances: Sequence[float], names: Sequence[str], joins: Sequence[Join]) -> tuple[str, float] | None:
    """The two sides of the join that has the largest distance, and that as a fold."""
    if not any(distances):
        return None
    last, below = int(np.argmax(distances)), {at: [name] for at, name in enumerate(names)}
    for join in joins[:last]:
        below[min(join.left, join.right)] = below.pop(join.left) + below.pop(join.right)
    left, right = (some(sorted(below[it]), 3) for it in (joins[last].left, joins[last].right))
    return f"between ({left}) and ({right})", float(np.exp(distances[last]))


def check_conditions(
    findings: Findings, sheet: pd.DataFrame, log_scales: Mapping[str, float], is_anchored: bool
) -> None:
    """`log_scales` has each run's typical log factor. Conditions are compared within each fraction."""
    design = Design(sheet)
    runs = pd.DataFrame(
        {
            "condition": design.condition,
            "fraction": design.fraction,
            "scale": sheet["run"].map(log_scales).to_numpy(float),
        }
    )
    runs = runs[~blanks(sheet) & (runs["condition"] != "")].dropna()
    moves = [move for _, own in runs.groupby("fraction") if (move := _move(own))]
    if not moves:
        return
    distance, raised, lowered = max(moves)
    where = f" in {len(moves)} of the fractions" * design.is_fractionated
    moved = f"raised '{raised}' {'up to ' * (len(moves) > 1)}{np.exp(distance):.1f}-fold against '{lowered}'{where}"
    if is_anchored:
        findings.summary.append(f"The anchors {moved}.")
    else:
        findings.warnings.append(
            f"Normalisation {moved}. That is right if less was loaded, but it hides a true change of most features. "
            f"{_ADVICE}; --set normalize.method=none keeps the intensities as measured."
        )


def _move(runs: pd.DataFrame) -> tuple[float, str, str] | None:
    """The largest difference between two conditions' factors that the scatter within conditions does not explain."""
    by_condition = runs.groupby("condition")["scale"]
    means, sizes = by_condition.mean(), by_condition.size()
    if len(means) < 2:
        return None
    squares = ((runs["scale"] - by_condition.transform("mean")) ** 2).sum() + _ITS_RUNS * _USUAL_SCATTER**2
    scatter = np.sqrt(squares / (len(runs) - len(means) + _ITS_RUNS))
    # The extremes of many conditions lie further apart by chance: as the root of 2 ln n, for normal values.
    errors = _MIN_ERRORS + np.sqrt(2 * np.log(len(means) / 2))
    uncertainty = errors * scatter / np.sqrt(2 * sizes)  # for two equal conditions, these add up to the usual test
    raised, lowered = (means - uncertainty).idxmax(), (means + uncertainty).idxmin()
    distance = means[raised] - means[lowered]
    is_clear = distance > max(_MIN_MOVE, uncertainty[raised] + uncertainty[lowered])
    return (float(distance), str(raised), str(lowered)) if is_clear else None
