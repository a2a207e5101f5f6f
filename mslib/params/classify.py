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
        "Number of top-ranked consensus features that the classifier uses; `auto` takes those that clearly differ",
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
    fold_by: str | None = setting(
        None,
        "The label, such as `patient` or `site`, whose groups of samples stay together in the folds, or `none`; "
        "`auto` is a column that names the individual, if the sheet has one",
    )
    repeats: int | None = setting(None, "Repeats of the cross-validation; auto is 20, or fewer for large data", low=1)
    no_match_rate: float = setting(
        0.001,
        "The share of a class's own samples that may lie outside its spread, and so get no match. With 0, every sample "
        "is named, whatever its quality. It can also be set with `--model`",
        low=0,
        high=0.5,
    )
    proteins: ProteinParams = field(default_factory=ProteinParams)
