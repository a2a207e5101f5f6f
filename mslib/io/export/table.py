"""A consensus map as a sheet that a person can filter: what is known of each row, beside its values."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from mslib.errors import UsageError
from mslib.io.export import escape
from mslib.io.export.consensus_map import FeatureMap, Part

_PLACE = ["feature_id", "mz", "rt", "charge"]
_MOLECULE = ["name", "ion_group", "adduct", "neutral_mass"]
_PEPTIDE = ["peptidoform", "protein"]
_QUALITY = ["n_runs", "n_detected", "qc_cv", "in_blank", "intensity"]
_EXCEL_ROWS, _EXCEL_COLUMNS = 1 << 20, 1 << 14  # the size of a worksheet
_WIDTHS = {"name": 32, "adduct": 16, "peptidoform": 28, "protein": 20}  # in characters
_USUAL_WIDTH = 13  # which leaves room for the filter's button
_SHOWN = {"mz": "0.0000", "neutral_mass": "0.0000", "rt": "0.0", "qc_cv": "0.0%"}


def described(source: FeatureMap) -> Iterator[tuple[pd.DataFrame, Part]]:
    """Each part, with the columns that stand before its values. A column that the result lacks is empty."""
    channels = [it for it in ("polarity", "faims_cv") if it in source.features and source.features[it].nunique() > 1]
    columns = _PLACE + channels + _MOLECULE + _PEPTIDE * bool(len(source.identified)) + _QUALITY
    for part in source.parts():
        row, is_detected = part.values["row"].to_numpy(), ~part.values["filled"].to_numpy(bool)
        found, detected = (np.bincount(it, minlength=len(part.features)) for it in (row, row[is_detected]))
        rows = part.features.assign(n_runs=found, n_detected=detected)
        yield rows.reindex(columns=columns).astype({"in_blank": "boolean"}), part


def write_workbook(stream: BinaryIO, source: FeatureMap) -> None:
    from openpyxl import Workbook  # slow to import
    from openpyxl.utils import get_column_letter

    book = Workbook(write_only=True)
    sheet, names = book.create_sheet("features"), list(source.columns["name"])
    for number, (rows, part) in enumerate(described(source)):
        if number == 0:
            header = [*rows.columns, *(f"{it}_" if it in rows.columns else it for it in names)]
            _require_room(len(source.features) + 1, len(header))
            for place, name in enumerate(header, 1):
                width = _WIDTHS.get(name, max(_USUAL_WIDTH, len(name) + 4))
                sheet.column_dimensions[get_column_letter(place)].width = width
            sheet.freeze_panes = "D2"
            sheet.auto_filter.ref = f"A1:{get_column_letter(len(header))}{len(source.features) + 1}"
            sheet.append([_cell(sheet, name) for name in header])
        shown = [_SHOWN.get(name) for name in rows.columns]
        for leading, values in zip(rows.astype(object).to_numpy(), part.dense("intensity", len(names)).tolist()):
            cells = [_cell(sheet, *it) for it in zip(leading, shown)]
            sheet.append(cells + [value if value == value else None for value in values])
    book.save(stream)


def _require_room(rows: int, columns: int) -> None:
    if rows > _EXCEL_ROWS or columns > _EXCEL_COLUMNS:
        raise UsageError(f"a worksheet cannot hold {rows:,} rows of {columns:,} columns; write a .tsv or .csv file")


def _cell(sheet: Any, value: Any, shown: str | None = None) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if pd.isna(value) or value == "":
        return None
    cell = WriteOnlyCell(sheet, escape.xml_characters(value) if isinstance(value, str) else value)
    if isinstance(value, str):
        cell.data_type = "s"  # openpyxl takes text that begins with = for a formula
    elif shown:
        cell.number_format = shown
    return cell
