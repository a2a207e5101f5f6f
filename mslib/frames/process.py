"""The MALDI steps on a DataFrame of spectra."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from mslib.errors import InputError
from mslib.frames.rows import (
    as_lists,
    as_rows,
    schema_of,
)
from mslib.io.config import read_config
from mslib.io.files.fs import PathLike
from mslib.io.maldi.spots import cleaned
from mslib.io.maldi.tables import TRIM_COLUMNS
from mslib.params.maldi import TrimParams
from mslib.pipelines.maldi.choice import Choice
from mslib.pipelines.maldi.single_spectrum import OwnSteps, checked_reference
from mslib.spark.columns import ARRAY, column, find_columns, select_columns
from mslib.spark.keyed import explained
from mslib.spark.udf import spark_schema
from mslib.spectrum import chain
from mslib.spectrum.quality import common_range
from mslib.spectrum.scaling import Curve

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

_SPECTRA_AT_ONCE = 16  # Spark counts a batch in rows, and a row can be megabytes
_ARRAYS = {"mz": ARRAY, "intensity": ARRAY}


def process_spectra(
    spectra: DataFrame,
    *,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    pqn_reference: tuple[ArrayLike, ArrayLike] | None = None,
) -> DataFrame:
    """Trim, transform, smooth, baseline-correct and scale each spectrum, and pick its peaks, as `maldi` does.

    Profiles are trimmed to the m/z range that the spectra share, which takes one pass over them now. If `trim.mz_min`
    and `trim.mz_max` are both set, the DataFrame is lazy. Only those settings trim a peak list. Each row gets the
    defaults of its own kind, as in `process_spectrum`; set `spectra.kind` to give all the same kind. A list whose
    heights are all the same needs that setting, or it is taken for a flat profile.

    Args:
        spectra: A Spark DataFrame with the arrays `mz` and `intensity`, as `read_spectra` gives it.
        preset: The name of a set of parameters.
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters of `maldi`, such as `{"peaks.snr": 3}`.
        pqn_reference: The m/z and intensities of a median spectrum. Only `scale.method="pqn"` needs them.

    Returns:
        The same rows with `mz` and `intensity` processed, and with `baseline`, `peak_mz`, `peak_intensity` and
        `peak_snr`. `maldi` takes them as its input, and then only aligns, bins and measures.

    Raises:
        UsageError: A parameter is wrong, or a column is missing.

    Example:
        >>> mslib.frames.process_spectra(spectra).selectExpr("run", "explode(peak_mz)").show()
    """
    choice = Choice(preset, read_config(config), settings)
    params = choice.given()
    reference = checked_reference(params, pqn_reference)
    arrays = select_columns(spectra, "spectra", _ARRAYS, list(_ARRAYS))
    trim = params.trim if params.takes_peak_lists else _settled_range(arrays, params.trim)
    schema = schema_of("processed_spectra")
    others = [name for name in spectra.columns if name.lower() not in schema.names]
    given = find_columns(spectra, "spectra", _ARRAYS, list(_ARRAYS))
    # Spark's mapInArrow cannot take a column that has a dot in its name.
    passing = [column(name).alias(name if name == "run" else f"_{at}") for at, name in enumerate(others)]
    rows = spectra.select(*passing, *(column(given[it]).cast(ARRAY).alias(it) for it in _ARRAYS))
    fields = spark_schema(schema, list(rows.schema)[: len(others)])
    return rows.mapInArrow(partial(_process_batches, choice, trim, reference), fields).toDF(*others, *schema.names)


def _settled_range(arrays: DataFrame, trim: TrimParams) -> TrimParams:
    if trim.mz_min is not None and trim.mz_max is not None:
        return trim
    usable = arrays.where("size(mz) > 2 and array_min(intensity) < array_max(intensity)")  # as `maldi` leaves out
    points = "filter(mz, it -> it > 0 and not isnan(it))"
    with explained():
        ends = usable.selectExpr(f"array_min({points}) low", f"array_max({points}) high").dropna().collect()
    low, high = (np.array([row[end] for row in ends]) for end in ("low", "high"))
    return TrimParams(*common_range(low, high, trim)) if ends else trim


def _process_batches(
    choice: Choice, trim: TrimParams, reference: Curve | None, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    schema, steps = schema_of("processed_spectra"), OwnSteps(choice)
    for batch in batches:
        for start in range(0, len(batch), _SPECTRA_AT_ONCE):
            some = batch.slice(start, _SPECTRA_AT_ONCE)
            done, trims = zip(*(_process(steps, trim, reference, some, row) for row in range(len(some))))
            columns = {
                name: as_lists(
                    np.cumsum([0, *(len(it[name]) for it in done)]), np.concatenate([it[name] for it in done])
                )
                for name in done[0]
            }
            ends = np.array([(it.mz_min, it.mz_max) for it in trims], np.float64).T
            made = as_rows(schema, len(some), columns | dict(zip(TRIM_COLUMNS, ends)))
            others = some.columns[: -len(_ARRAYS)]
            names = some.schema.names[: len(others)] + schema.names
            yield pa.RecordBatch.from_arrays(others + [it.combine_chunks() for it in made.columns], names)


def _process(
    steps: OwnSteps, trim: TrimParams, reference: Curve | None, batch: pa.RecordBatch, row: int
) -> tuple[dict[str, np.ndarray], TrimParams]:
    """The row's arrays, and the range that it was trimmed to."""
    cells = (batch[name][row].values for name in _ARRAYS)
    mz, intensity = (np.empty(0) if it is None else it.to_numpy(zero_copy_only=False).copy() for it in cells)
    if len(mz) != len(intensity):
        name = f"run '{batch['run'][row]}'" if "run" in batch.schema.names else "a spectrum"
        raise InputError(name, "its m/z and intensity arrays differ in length")
    mz, intensity = cleaned(mz, intensity, [])
    params = steps.of(mz, intensity)
    if len(mz) and np.ptp(intensity) and not params.takes_peak_lists:  # an empty or flat row may be a list too
        params = replace(params, trim=trim)
    done = chain.process(mz, intensity, params, reference)
    height, noise = done.intensity[done.peaks], done.noise[done.peaks]
    return {
        **{name: getattr(done, name) for name in ("mz", "intensity", "baseline")},
        "peak_mz": done.mz[done.peaks],
        "peak_intensity": height,
        "peak_snr": height / np.where(noise > 0, noise, np.nan),
    }, params.trim
