"""A finished result, as the public functions return it."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.results import catalog
from mslib.results.schema import with_comments
from mslib.results.store import StoredResult, read_parquet, read_schema
from mslib.spark.engine import Engine, as_engine
from mslib.spark.parquet import read_natively

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure
    from pyspark.sql import DataFrame, SparkSession


class Result:
    """A finished result, as the jobs and `open_result` return it.

    Each of its `tables` is an attribute that is a Spark DataFrame, such as `result.mastermap`. `to_pandas` reads one
    without Spark, and `plot` draws one of its `plots`. In a notebook, it shows as the summary of its report.
    """

    def __init__(self, engine: Engine, stored: StoredResult, is_news: bool = True) -> None:
        self._is_news = is_news  # False after an update that found nothing to do; the manifest tells of an earlier one
        self._engine = engine
        self._stored = stored

    @property
    def path(self) -> str:
        """The folder or URI of the result."""
        return self._stored.root

    @property
    def manifest(self) -> dict[str, Any]:
        """The contents of `manifest.json`: parameters, estimates, inputs, what was left out, stage times."""
        return copy.deepcopy(self._stored.manifest)

    @property
    def tables(self) -> list[str]:
        """The names of its tables."""
        return self._stored.tables

    @property
    def plots(self) -> list[str]:
        """The names that `plot` takes."""
        from mslib.report.sections import plots_of

        return list(plots_of(self._stored))

    def table(self, name: str) -> DataFrame:
        """A table as a Spark DataFrame, whose columns have their comments.

        Spark's own Parquet reader is used where it can reach the files. Elsewhere tasks read them through mslib's
        filesystem layer, for which Spark needs no connector and no credentials.
        """
        paths = self._stored.part_paths(name)
        schema = with_comments(name, read_schema(paths[0]))
        native = read_natively(self._engine.spark, paths, schema)
        return self._engine.frame_of(_read_part, paths, schema) if native is None else native

    def save_tables(self, schema: str) -> list[str]:
        """Save all tables to "catalog.schema" or "schema" with their comments, and return their full names.

        The schema is created if need be. Calling this again replaces the tables, and drops those that the result no
        longer has. A table of the same name that mslib did not save is never replaced: that is a UsageError.
        """
        catalog.quoted_schema(schema)
        return catalog.save_tables(self._engine.spark, schema, {name: self.table(name) for name in self.tables})

    def to_pandas(self, name: str, columns: Sequence[str] | None = None) -> pd.DataFrame:
        """The table `name`, or only these `columns` of it, read into the driver's memory without Spark."""
        return self._stored.read(name, columns)

    def plot(self, name: str, **options: Any) -> Figure:
        """The plot `name` of the report, as a matplotlib figure. Some take `options`, such as `run`."""
        from mslib.report.sections import draw

        return draw(self._stored, name, options)

    def plot_feature(self, feature_id: int, runs: str | Sequence[str] | None = None) -> Figure:
        """A feature's chromatograms from the raw files, with isotopes summed and the integrated range shaded.

        Without `runs`, up to twelve are drawn: strong and weak values, and some filled and missing ones.
        """
        from mslib.results.plot_feature import plot_feature

        return plot_feature(self._stored, feature_id, runs)

    def __getattr__(self, name: str) -> DataFrame:
        if name.startswith("_") or name not in self.tables:
            raise AttributeError(f"this result has no table or attribute '{name}'")
        return self.table(name)

    def __dir__(self) -> Iterable[str]:
        return [*super().__dir__(), *self.tables]

    def __repr__(self) -> str:
        return f"<mslib {self._stored.manifest['job']} result at {self.path}: {', '.join(self.tables)}>"

    def _repr_html_(self) -> str:
        from mslib.report.page import render_summary

        return render_summary(self._stored, self.path)


def _read_part(path: str) -> list[pa.Table]:
    return [read_parquet(path)]


def open_result(spark: SparkSession | None, path: PathLike) -> Result:
    """Open a stored result, also one that an earlier release wrote.

    Args:
        spark: Your SparkSession. With None, a local one is started only if a Spark DataFrame is asked for.
        path: The folder or URI of the result.

    Returns:
        The Result. No table is read until it is asked for.

    Raises:
        UsageError: The folder holds no finished result.

    Example:
        >>> mslib.open_result(None, "result").to_pandas("consensus")
    """
    return Result(as_engine(spark), as_stored(path))


def as_stored(result: Result | PathLike) -> StoredResult:
    """The result as it is on disk now."""
    return StoredResult.open(result.path if isinstance(result, Result) else fs.absolute(result))
