"""Runs that were detected before areas included M+2, beside runs whose areas do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import pandas as pd

from mslib._wording import some
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult

_COLUMN = "heavy_factor"


def warn_of_mixed_areas(job: Job, earlier: Sequence[StoredResult]) -> None:
    """For after the MasterMap is written. An ion with one bromine would seem to double from the old runs to the new."""
    older = [it.root for it in earlier if _lacks_heavy_isotopes(it)]
    if older and any((it > 1).any() for it in _factors(job.draft.view())):
        job.warnings.append(
            f"The earlier runs of {some(older, 3)} were detected without the isotopes of chlorine, bromine and "
            f"sulphur, so such ions ({_COLUMN} above 1) seem weaker in them. To compare those, build a new result "
            "from all the runs."
        )


def _lacks_heavy_isotopes(stored: StoredResult) -> bool:
    if stored.manifest["parameters"].get("detect.envelope") != "optional" or "ion_currents" not in stored.tables:
        return False
    # The first block that has values speaks for all. An update may have given it the column, but empty.
    return next((it.isna().all() for it in _factors(stored) if len(it)), False)


def _factors(stored: StoredResult) -> Iterator[pd.Series]:
    """Block by block."""
    if "mastermap" in stored.tables:
        column = _COLUMN if _COLUMN in stored.columns("mastermap") else "mz"
        yield from (it.reindex(columns=[_COLUMN])[_COLUMN] for it in stored.parts("mastermap", [column]))
