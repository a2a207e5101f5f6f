"""The parameters of `mslib classify`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from mslib.params.base import setting
from mslib.params.proteins import ProteinParams


@dataclass(frozen=True)
class ClassifyParams:
    level: Literal["feature", "protein"] = setting(
        "feature",
        "What is ranked and classified on: consensus features, or the protein groups of a result with `--ids`",
    )
    classes: str = setting("", "The labels to compare, separated by commas; empty for all")
    features: int | None = setting(
        None,
        "Number of top-ranked consensus features that the classifier uses; `auto` chooses it by higher criticism",
        low=1,
    )
    scale: Literal["log", "linear"] = setting("log", "The scale on which intensities are compared")
    min_presence: float = setting(
        0.5,
        "A consensus feature is used if it is present in at least this share of the smallest class's number of samples",
        low=0,
        high=1,
    )
    folds: int = setting(10, "Folds of the cross-validation", low=2)
    repeats: int | None = setting(None, "Repeats of the cross-validation; auto is 20, or fewer for large data", low=1)
    proteins: ProteinParams = field(default_factory=ProteinParams)
