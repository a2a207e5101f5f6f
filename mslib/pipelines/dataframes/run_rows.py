"""The columns that mslib reads from a DataFrame of spectra, peaks or features, and one run's rows as a table."""

from __future__ import annotations

from typing import Any

import pandas as pd
import pyarrow as pa

from mslib.errors import UsageError
from mslib.io.maldi.tables import TRIM_COLUMNS
from mslib.spark.columns import ARRAY, FLAG, NUMBER, TEXT

_SCANS = {
    **dict.fromkeys(["scan", "rt", "polarity", "faims_cv", "collision_energy"], NUMBER),
    **dict.fromkeys(["scan_window", "scan_segments"], TEXT),
}
SPECTRUM_COLUMNS = {"run": TEXT, **_SCANS, "mz": ARRAY, "intensity": ARRAY, **dict.fromkeys(TRIM_COLUMNS, NUMBER)}
PEAK_COLUMNS = {"run": TEXT, "series": NUMBER, **_SCANS, "mz": NUMBER, "intensity": NUMBER}
FEATURE_COLUMNS = {
    "run": TEXT,
    **dict.fromkeys(["mz", "rt", "intensity", "charge", "rt_start", "rt_end", "polarity", "faims_cv"], NUMBER),
    **dict.fromkeys(["fwhm", "isotope_ratio", "heavy_factor", "mz_error", "quality"], NUMBER),
    "saturated": FLAG,
}
LCMS_REQUIRED, MALDI_REQUIRED = ("run", "mz", "rt", "intensity"), ("run", "mz", "intensity")
_KINDS = PEAK_COLUMNS | FEATURE_COLUMNS | dict.fromkeys(TRIM_COLUMNS, NUMBER)
_ARROW_TYPES = {NUMBER: pa.float64(), TEXT: pa.string(), FLAG: pa.bool_(), ARRAY: pa.list_(pa.float64())}


def checked_run(name: Any) -> str:
    if not isinstance(name, str) or not name.strip():
        raise UsageError("some rows of the DataFrame have no run: the column 'run' is null or empty")
    return name


def as_arrow(rows: pd.DataFrame, has_arrays: bool) -> pa.Table:
    """Without `series` if that is all null, as it is for a peak list: the rows then say nothing of scans."""
    kinds = SPECTRUM_COLUMNS if has_arrays else _KINDS
    names = [name for name in rows if name != "series" or rows[name].notna().any()]
    try:
        return pa.table(
            {name: pa.array(rows[name], from_pandas=True).cast(_ARROW_TYPES[kinds[name]]) for name in names}
        )
    except pa.ArrowException as error:
        raise UsageError(f"a column of the DataFrame holds values of different types: {error}") from None
