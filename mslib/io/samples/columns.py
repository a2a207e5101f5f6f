"""The columns of a sample sheet that have a meaning to mslib, however they are capitalised."""

from __future__ import annotations

import numpy as np
import pandas as pd

_QC = ("qc", "pool", "pooled", "pooled qc", "qc pool", "quality control")


def label(sheet: pd.DataFrame, name: str, as_written: bool = False) -> pd.Series:
    """In lower case unless `as_written`; empty text where there is none."""
    column = next((column for column in sheet if column.strip().lower() == name), None)
    text = sheet[column].fillna("").astype(str).str.strip() if column else pd.Series("", sheet.index, object)
    return text if as_written else text.str.lower()


def qcs(sheet: pd.DataFrame) -> np.ndarray:
    return label(sheet, "type").isin(_QC).to_numpy()


def blanks(sheet: pd.DataFrame) -> np.ndarray:
    return label(sheet, "type").eq("blank").to_numpy()


def injection_order(sheet: pd.DataFrame) -> np.ndarray:
    """NaN where it is not given."""
    return pd.to_numeric(label(sheet, "order").str.replace(",", "."), errors="coerce").to_numpy(np.float64)
