"""What an update does to a result's runs, in the summary and in the table `updates`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from datetime import UTC, datetime

import pandas as pd

from mslib._wording import counted, some
from mslib.pipelines.growth.ledger import COPY, FAILED, REMOVED, UNREADABLE, USED, Entry, Ledger
from mslib.pipelines.runner import Job
from mslib.results.schema import definition
from mslib.results.store import StoredResult


class Changes:
    """The difference between two ledgers. The attributes are names of runs, or else entries.

    The runs of the files that were `read_again` count as replaced even if their content is the same.
    """

    def __init__(self, before: Ledger, after: Ledger, read_again: Collection[str] = ()) -> None:
        self.before, self.after = before, after
        had, has = ({run: it for run, it in ledger.runs.items() if it.state == USED} for ledger in (before, after))
        taken_out = {(it.run, it.digest) for it in after.entries if it.state == REMOVED}
        self.added = [run for run in has if run not in had]
        self.changed = [run for run in has if run in had and has[run].digest != had[run].digest]
        same = sorted(had.keys() & has.keys() - set(self.changed))
        self.replaced = sorted(self.changed + [run for run in same if has[run].path in read_again])
        self.moved = [run for run in same if has[run].path != had[run].path]
        self.removed = [run for run in before.runs if run not in after.runs]
        self.vanished = [run for run in self.removed if (run, before.runs[run].digest) not in taken_out]
        known = {(it.stamp, it.cause) for it in before.entries}
        news = [it for it in after.entries if (it.stamp, it.cause) not in known]
        self.unread = [it for it in news if it.state in (FAILED, UNREADABLE)]
        self.copies = [it for it in news if it.state == COPY]
        seen = {it.digest for it in before.entries}
        self.never_used = [it for it in news if it.state == REMOVED and it.digest and it.digest not in seen]

    @property
    def read(self) -> list[str]:
        """The runs whose values are new."""
        return sorted(self.added + self.replaced)

    @property
    def changes_values(self) -> bool:
        return bool(self.read or self.removed)

    def summarise(self, job: Job, harmless: str | None = None) -> None:
        """A file that cannot be read is left out once. After that, the summary only mentions it.

        A run that has never had values for the cause `harmless` is neither.
        """
        faulty = [it for it in self.after.entries if it.state in (FAILED, UNREADABLE)]
        if harmless:
            faulty = [it for it in faulty if (it.state, it.cause) != (FAILED, harmless)]
        news = set(self.unread)
        for entry in (it for it in faulty if it in news):
            kept = f"; the run '{entry.run}' keeps the values that it had" if entry.state == UNREADABLE else ""
            job.leave_out(entry.path, f"{entry.cause}{kept}")
        removed = [run for run in self.removed if run not in self.vanished]
        unread = [it.path for it in faulty if it not in news]
        for runs, text in (
            (self.added, "Added {}"),
            (self.changed, "Replaced the values of {} whose content has changed"),
            (self.moved, "Recognised {} at another path"),
            (removed, "Removed {}"),
            (self.vanished, "Dropped {} that had failed, and whose file is gone or is another run's"),
        ):
            if runs:
                job.summary.append(f"{text.format(counted(len(runs), 'run'))}: {some(runs)}.")
        if self.copies:
            copies = some((f"{it.path} (as {it.run})" for it in self.copies), 3)
            job.summary.append(f"Passed over {counted(len(self.copies), 'file')} with known content: {copies}.")
        if unread:
            job.summary.append(f"Still unreadable, and tried again after a change: {some(unread, 3)}.")
        if self.never_used:
            job.warnings.append(
                f"--remove also keeps out the new content of {some((it.path for it in self.never_used), 3)}. "
                "To take that in, name the file as an input."
            )
        outdated = {self.before.runs[run].digest for run in self.changed} - {
            it.digest for it in self.after.runs.values()
        }
        if paths := [it.path for it in self.after.entries if it.state == COPY and it.digest in outdated]:
            job.warnings.append(
                f"What a replaced run held before is still in {some(paths, 3)}, which stays out as its copy. "
                "If that is a run of its own, rename the file."
            )
        owners = {it.path: run for run, it in self.after.runs.items()}
        for copy in (it for it in self.copies if owners.get(it.path, it.run) != it.run):
            job.warnings.append(
                f"{copy.path} now holds the run '{copy.run}'. The run '{owners[copy.path]}' keeps the values that the "
                "file had before; --remove takes it out."
            )

    def record(self, job: Job, earlier: StoredResult | None, others: Mapping[str, Collection[str]]) -> None:
        """Write the ledger and the table `updates`. `others` are further kinds of change, each with its runs."""
        job.recorded["ledger"] = self.after.as_json()
        kinds = {"added": self.added, "replaced": self.changed, "moved": self.moved, "removed": self.removed, **others}
        entries = self.before.runs | self.after.runs
        changed = [(kind, entries[run]) for kind, runs in kinds.items() for run in sorted(runs)]
        changed += [("failed", it) for it in self.unread]
        past = self._past(earlier)
        number = int(past["update"].max()) + 1 if len(past) else 0
        rows = _rows(number, datetime.now(UTC).isoformat(timespec="seconds"), changed)
        job.draft.write("updates", pd.concat([it for it in (past, rows) if len(it)] or [rows]))

    def _past(self, earlier: StoredResult | None) -> pd.DataFrame:
        if earlier is None:
            return _rows(0, "", [])
        if "updates" in earlier.tables:
            return earlier.read("updates")
        began = [("added" if it.state == USED else "failed", it) for it in self.before.runs.values()]
        return _rows(0, earlier.manifest["finished"], began)


def _rows(number: int, time: str, changed: list[tuple[str, Entry]]) -> pd.DataFrame:
    rows = [(number, time, entry.run, kind, entry.path, entry.digest) for kind, entry in changed]
    return pd.DataFrame(rows, columns=list(definition("updates")["columns"]))
