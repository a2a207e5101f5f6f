"""The parameters of `mslib classify`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from mslib.params.base import setting


@dataclass(frozen=True)
class ClassifyParams:
    classes: str = setting("", "The labels to compare, separated by commas; empty for all")
    features: int | None = setting(None, "How many of the best features are used; auto: by higher criticism", low=1)
    scale: Literal["log", "linear"] = setting("log", "The scale on which intensities are compared")
    min_presence: float = setting(
        0.5, "A feature must be seen in as many samples as this share of the smallest class", low=0, high=1
    )
    folds: int = setting(10, "Folds of the cross-validation", low=2)
    repeats: int | None = setting(None, "Repeats of the cross-validation; auto is 20, or fewer for large data", low=1)
