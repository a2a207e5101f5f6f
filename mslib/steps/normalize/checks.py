"""Tells the user where normalisation had to choose a level, and where it moved one condition against another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.io.samples.columns import blanks
from mslib.io.samples.design import Design
from mslib.steps.findings import Findings
from mslib.steps.normalize.relevel import Choice

# The constants are empirical. Lower limits catch smaller moves, and also more studies whose loading differs by chance.
_MIN_MOVE, _MIN_ERRORS = np.log(1.5), 4.0
_USUAL_SCATTER, _ITS_RUNS = (
    0.2,
    2,
)  # of the log loading within a condition; it counts as so many runs beside the study's
_ADVICE = "If you know what is constant, name it in normalize.anchors"


def report_choices(findings: Findings, names: Sequence[str], choices: Sequence[Choice]) -> None:
    """`names` are the leaves'."""
    if doubtful := [it for it in choices if it.level.rival]:
        fold = np.exp(np.median([abs(it.level.rival) for it in doubtful]))
        findings.warnings.append(
            f"The data cannot settle the normalisation of {_against(names, doubtful)}: two sets of features, "
            f"{fold:.1f}-fold apart, could each be the unchanged one. {_ADVICE}."
        )
    elif choices:
        fold = np.exp(np.median([it.level.majority for it in choices]))
        findings.summary.append(
            f"Most features differ in {_against(names, choices)}. Normalisation follows the minority that agree, and "
            f"leaves the median feature {fold:.1f}-fold apart; --set normalize.method=majority would level that one."
        )


def _against(names: Sequence[str], choices: Sequence[Choice]) -> str:
    references = dict.fromkeys(names[it.reference] for it in choices)
    return f"{some((names[it.leaf] for it in choices), 3)} against {some(references, 3)}"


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
