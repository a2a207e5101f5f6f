"""The table `runs`, which says what became of each input, and the table `samples` that goes with it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from mslib.io.files.discover import InputFile
from mslib.pipelines.cache import Outcome
from mslib.pipelines.runner import Job


class RunRecord(NamedTuple):
    run: str
    path: str
    failure: str | None  # why it was left out
    notes: Sequence[str] = ()  # what the reader skipped or changed


def runs_table(records: Iterable[RunRecord]) -> pd.DataFrame:
    rows = [(it.run, it.path, "failed" if it.failure else "ok", _joined(it.failure, *it.notes)) for it in records]
    return pd.DataFrame(rows, columns=["run", "path", "status", "message"], dtype=object)


def record_outcomes(job: Job, outcomes: Sequence[Outcome[InputFile]]) -> pd.DataFrame:
    """The table `runs` of a stage that reads each file. Those that could not be read are recorded as left out."""
    records = []
    for outcome in outcomes:
        failure = outcome.error.cause if outcome.error else None
        if failure:
            job.leave_out(outcome.item.path, failure)
        records.append(RunRecord(outcome.item.run, outcome.item.path, failure, notes_of(outcome)))
    return runs_table(records)


def notes_of(outcome: Outcome[InputFile]) -> list[str]:
    return [f"{note}: {count}" for note, count in sorted(outcome.summary.get("notes", {}).items())]


def write_runs(job: Job, runs: pd.DataFrame, sheet: pd.DataFrame, flags: Mapping[str, str]) -> pd.DataFrame:
    """Write both tables, and return `runs` as written. `flags` says why a run that is used looks wrong."""
    flag = runs["run"].map(flags).mask(runs["status"] == "failed").fillna("")
    messages = [_joined(*texts) for texts in zip(flag, runs["message"].fillna(""))]
    runs = runs.assign(status=runs["status"].mask(flag != "", "flagged"), message=messages)
    job.draft.write("runs", runs)
    job.draft.write("samples", sheet)
    return runs


def _joined(*texts: str | None) -> str | None:
    return "; ".join(filter(None, texts)) or None
