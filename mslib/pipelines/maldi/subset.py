"""`mslib maldi --subset`. A file may hold many spectra, of which the sheet describes only some."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from mslib.io.maldi.spots import Spot
from mslib.io.samples.pattern import by_run
from mslib.io.samples.sheet import Leeway, read_sheet
from mslib.pipelines.growth.ledger import Ledger
from mslib.pipelines.maldi.growth.plate_rows import without_other_plates
from mslib.pipelines.maldi.inventory import Inventory
from mslib.pipelines.runner import Job

# In the manifest: a spectrum of each file that has others in the result, by its path in the ledger. An update opens
# such a file though it has not changed, as the sheet may describe more of it by then.
PASSED_OVER = "passed_over"


def shared_spots(
    job: Job, inventory: Inventory, spots: Sequence[Spot], ledger: Ledger | None = None
) -> tuple[list[Spot], pd.DataFrame]:
    """Those that the sheet describes or the `ledger` has, and the sheet's rows."""
    entries, runs = [inventory.entry(spot) for spot in spots], [spot.run for spot in spots]
    paths = {entry.path for entry in ledger.entries} if ledger else set()
    known = {entry.run for entry in entries if entry.path in paths}
    given = without_other_plates(job.plan.options["samples"], Ledger.of_runs(entries), runs)
    given = by_run(given, runs, job.plan.params.average.pattern)
    sheet = read_sheet(given, runs, Leeway(known, {}) if paths else None, subset=True)
    taken, holders = {*sheet["run"], *known}, [inventory.holder_of(spot.source) for spot in spots]
    used = {holder for holder, run in zip(holders, runs) if run in taken}
    passed = {holder: it.path for holder, it in zip(holders, entries) if it.run not in taken and holder in used}
    job.recorded[PASSED_OVER] = sorted({*job.recorded.get(PASSED_OVER, ()), *passed.values()})
    return [spot for spot in spots if spot.run in taken], sheet
