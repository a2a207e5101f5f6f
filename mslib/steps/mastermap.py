"""From a block of numbered consensus features to its rows of the table `mastermap`."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._arrays import order_by_label
from mslib.stats.batch_correction import BatchDesign, correct_batches

# Every part of a linked MasterMap needs the same columns, whatever its runs happen to know.
OPTIONAL_COLUMNS = [
    *("link_q", "link_pep", "saturated", "mz_observed", "rt_start", "rt_end"),
    *("fwhm", "isotope_ratio", "heavy_factor", "mz_error", "quality", "faims_cv"),
]


def with_optional_columns(rows: pd.DataFrame) -> pd.DataFrame:
    unknown = {name: np.float32("nan") for name in OPTIONAL_COLUMNS if name not in rows}
    polarity = rows["polarity"].fillna(0) if "polarity" in rows else 0
    return rows.drop(columns="n_centroids", errors="ignore").assign(**unknown, polarity=polarity)


def corrected_rows(rows: pd.DataFrame, design: BatchDesign) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows in order, corrected for drift and batches; and the references of that correction."""
    rows = in_table_order(rows)
    feature, run, intensity = (rows[name].to_numpy() for name in ("feature_id", "run", "intensity_normalized"))
    rows["intensity_normalized"], references = correct_batches(feature, run, intensity, design)
    return rows, references


def in_table_order(rows: pd.DataFrame) -> pd.DataFrame:
    """By `feature_id` and `run`, which is a number."""
    feature, run = rows["feature_id"].to_numpy(np.int64), rows["run"].to_numpy(np.int64)
    order = order_by_label(feature * (run.max(initial=0) + 1) + run)
    rows = rows.iloc[order].reset_index(drop=True)
    rows["run"] = run[order]
    return rows
