"""The samples of a MALDI result that grows: their sheet, and which of them an update has to measure."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from mslib.io.samples.pattern import by_run, with_pattern
from mslib.pipelines.growth.changes import Changes
from mslib.pipelines.growth.ledger import FAILED, USED, Ledger
from mslib.pipelines.growth.sheet import updated_sheet
from mslib.pipelines.maldi.growth.plate_rows import without_other_plates


class Regrouping(NamedTuple):
    measured: pd.DataFrame  # the sheet's rows for the usable runs of samples that are new, or whose replicates changed
    outdated: set[str]  # the samples whose stored values go, by their stored names
    renamed: dict[str, str]  # those that only get another name


def sheet_after(
    before: pd.DataFrame | None,
    samples: str | None,
    changes: Changes,
    listed: list[str],
    pattern: str,
    must_match: bool = False,
) -> pd.DataFrame:
    """The table `samples`. The sheet need not name a file that cannot be read. `listed` orders the new runs."""
    runs, known = changes.after.runs, set() if before is None else set(before["run"])
    unlisted = [run for run, entry in runs.items() if entry.state == FAILED and run not in known]
    placeholders = pd.DataFrame({"run": unlisted, "sample": unlisted}, dtype=object)
    if before is not None:
        is_bare = before["run"].eq(before["sample"]) & before.iloc[:, 2:].isna().all(axis=1)
        before = before[~(is_bare & before["run"].isin(changes.added))]  # such a file has become readable
    kept = pd.concat([before, placeholders])
    given = without_other_plates(samples, changes.after, kept["run"])
    settled = () if before is None else before["run"][before["run"] == before["sample"]]
    sheet = updated_sheet(kept, by_run(given, list(runs), pattern), changes.after)
    sheet = with_pattern(sheet, pattern, samples, settled, must_match).set_index("run", drop=False)
    # As in a build: files by name, and their spectra as they stand in them. A sample's first lends its m/z axis.
    order = dict.fromkeys(run for run in [*([] if before is None else before["run"]), *listed, *runs] if run in runs)
    return sheet.loc[sorted(order, key=lambda run: run.partition("#")[0])].reset_index(drop=True)


def regroup(before: pd.DataFrame, after: pd.DataFrame, changes: Changes) -> Regrouping:
    old, new = _members(before, changes.before), _members(after, changes.after)
    replaced = set(changes.replaced)
    kept = {name: new[runs] for runs, name in old.items() if runs in new and runs.isdisjoint(replaced)}
    unchanged = set(kept.values())
    measured = [run for runs, name in new.items() if name not in unchanged for run in runs]
    renamed = {name: it for name, it in kept.items() if name != it}
    return Regrouping(after[after["run"].isin(measured)], set(old.values()) - set(kept), renamed)


def _members(sheet: pd.DataFrame, ledger: Ledger) -> dict[frozenset[str], str]:
    """Each sample's name, by its usable runs."""
    members: dict[str, set[str]] = {}
    for run, sample in zip(sheet["run"], sheet["sample"]):
        if run in ledger.runs and ledger.runs[run].state == USED:
            members.setdefault(sample, set()).add(run)
    return {frozenset(runs): sample for sample, runs in members.items()}
