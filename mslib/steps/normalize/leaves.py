"""How the steps of normalisation reach the runs' features, and which runs belong together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from mslib.io.samples.columns import label
from mslib.io.samples.design import Design

# Given `work` and an argument for the places of some leaves: work(argument, features) of each. It may use executors.
MapLeaves = Callable[[Callable[[Any, pd.DataFrame], Any], Mapping[int, Any]], list[Any]]


def fraction_names(sheet: pd.DataFrame) -> list[str]:
    """A name for each run's fraction. Unlike its number, that stays the same when other fractions are added."""
    return label(sheet, "fraction").groupby(Design(sheet).fraction).transform("min").tolist()
