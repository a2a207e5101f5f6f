"""The columns of the table `samples` that have a meaning to mslib, however they are capitalised."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from mslib.io.samples.headings import heading

QC, BLANK = "QC", "blank"
_QC = re.compile(r"pool(ed)?|(pool(ed)? ?)?(qc|quality ?control)( pool| sample)?")
_BLANK = re.compile(r"(\w+ ?)?blank( sample)?")  # as in "Double Blank" and "extraction blank"
_LOOSELY_SPELT = ("condition", "group", "bioreplicate", "subject", "technical_replicate")
_SECOND_NAMES = {"condition": "group", "bioreplicate": "subject"}
_SIGN = re.compile(r"\+.*|\d\+|±|\(\+\)|-/\+|--+")  # as in "+", "++", "+/-", "+LPS" and "2+"
_SUSCEPTIBILITIES = {"S", "I", "R"}
_FACTOR = re.compile(r"factor ?value ?\[", re.IGNORECASE)


def column_of(sheet: pd.DataFrame, name: str) -> str | None:
    exact = next((column for column in sheet if column.strip().lower() == name), None)
    return exact or (heading(sheet, name) if name in _LOOSELY_SPELT else None)


def own_column(sheet: pd.DataFrame, role: str) -> str | None:
    """The column for a part of the design, under either of mslib's own headings."""
    return column_of(sheet, role) or column_of(sheet, _SECOND_NAMES.get(role, role))


def text_of(sheet: pd.DataFrame, column: str | None) -> pd.Series:
    """Empty text where there is none."""
    if column is None:
        return pd.Series("", sheet.index, object)
    return sheet[column].fillna("").astype(str).str.strip().astype(object)


def label(sheet: pd.DataFrame, name: str, as_written: bool = False) -> pd.Series:
    """In lower case unless `as_written`; empty text where there is none."""
    text = text_of(sheet, column_of(sheet, name))
    return text if as_written else text.str.lower()


def placeholders(column: pd.Series) -> pd.Series:
    """The dashes that stand for no label, as in DRIAMS.

    A dash is a label beside other signs. It is one too where the column has one other value at most, as with "treated",
    unless that is a result of susceptibility testing.
    """
    is_dash = column.isin(["-", "–", "—"])
    others = set(column[~is_dash].dropna().unique()) - {""} if is_dash.any() else set()
    is_label = any(map(_SIGN.fullmatch, others)) or (len(others) < 2 and others.isdisjoint(_SUSCEPTIBILITIES))
    return is_dash & (not is_label)


def control_kinds(types: pd.Series) -> pd.Series:
    """QC, BLANK, or empty text for a sample of the study."""
    words = {it: re.sub(r"[\s_-]+", " ", it.lower()) for it in types.unique()}
    kinds = {it: QC if _QC.fullmatch(word) else BLANK if _BLANK.fullmatch(word) else "" for it, word in words.items()}
    return types.map(kinds).astype(object)


def qcs(sheet: pd.DataFrame) -> np.ndarray:
    return control_kinds(label(sheet, "type")).eq(QC).to_numpy()


def blanks(sheet: pd.DataFrame) -> np.ndarray:
    return control_kinds(label(sheet, "type")).eq(BLANK).to_numpy()


def injection_order(sheet: pd.DataFrame) -> np.ndarray:
    """NaN where it is not given."""
    return as_numbers(label(sheet, "order"))


def as_numbers(texts: pd.Series) -> np.ndarray:
    return pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(np.float64)


def factor_columns(sheet: pd.DataFrame) -> list[str]:
    """SDRF's `factor value[...]`, where they have any value."""
    return [name for name in sheet if _FACTOR.match(name) and text_of(sheet, name).ne("").any()]


def joined_factors(sheet: pd.DataFrame, columns: list[str]) -> pd.Series:
    """A missing level keeps its place, so that ("a", "") and ("", "a") stay apart."""
    rows = zip(*(text_of(sheet, name).map(term_name) for name in columns))
    joined = ["|".join(it or "NA" for it in row) if any(row) else "" for row in rows]
    return pd.Series(joined if columns else "", sheet.index, object)


def term_name(text: str) -> str:
    """SDRF may give a value as a term of an ontology: "NT=colon;AC=UBERON:0001155"."""
    found = re.search(r"(?:^|;)\s*NT\s*=([^;]*)", text)
    return found[1].strip() if found else text
