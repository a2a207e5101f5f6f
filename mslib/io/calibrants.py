"""The list of `--calibrants`: a list of compounds, or bare m/z values."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
import pandas as pd

from mslib.errors import InputError, UsageError
from mslib.io.compounds import read_compounds
from mslib.io.files import fs
from mslib.io.tables.sources import open_table

_DECIMALS = 6


def read_calibrants(source: Any) -> list[float]:
    """The distinct m/z, ascending, from a path, a DataFrame or numbers. A molecule without an adduct is [M+H]+."""
    if isinstance(source, str | os.PathLike):
        if not fs.exists(source := fs.absolute(source)):
            raise UsageError(f"the list of calibrants {source} does not exist")
        source = source if (bare := _bare_values(source)) is None else bare
    if not isinstance(source, str | pd.DataFrame):
        source = source.toPandas() if hasattr(source, "toPandas") else pd.DataFrame({"mz": np.ravel(source)})
    ions = read_compounds(source, "list of calibrants").ions
    chosen = ions["polarity"] == ions.groupby("entry")["polarity"].transform("max")
    return np.unique(ions["mz"][chosen].to_numpy(np.float64).round(_DECIMALS)).tolist()


def _bare_values(path: str) -> np.ndarray | None:
    """The numbers of a file that has one column and no heading."""
    try:
        table = open_table(path)
        if table.header or len(table.columns) != 1:
            return None
        values = table.numbers(0, required=True)
        if (is_wrong := ~(np.isfinite(values) & (values > 0))).any():
            raise table.error(int(is_wrong.argmax()), 0, "is not a positive number")
        return values
    except InputError as error:
        raise UsageError(f"the list of calibrants {error}") from None
