"""The first stage of an update: compare today's files with the ledger, reading no more of them than it must."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime

from mslib.errors import MslibError, UsageError
from mslib.io.files.digest import begins_with
from mslib.io.files.discover import InputFile
from mslib.pipelines.growth.changes import Changes
from mslib.pipelines.growth.ledger import USED, Entry, Ledger
from mslib.pipelines.growth.reconcile import reconcile, with_digests
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult

# Gives an entry for each file, with its digest or with why it cannot be read.
Examine = Callable[[Sequence[InputFile]], Sequence[Entry]]


def open_for_update(out: str, jobs: Collection[str], is_required: bool) -> StoredResult | None:
    """The result that one of these `jobs` has left in `out`. There is none on the first night of `--add`."""
    stored = StoredResult.open(out) if is_required else StoredResult.find(out)
    if stored and stored.manifest["job"] not in jobs:
        raise UsageError(f"{out} is a result of {stored.manifest['job']}, and this updates one of {' or '.join(jobs)}")
    return stored


def require_unchanged(job: Job, earlier: StoredResult | None) -> None:
    """The result that is being updated was read before this job had the lock."""
    now = StoredResult.find(job.plan.out)
    if (now and now.manifest) != (earlier and earlier.manifest):
        raise MslibError(f"another job changed {job.plan.out} just now; run this one again")


class Review:
    """`identify` takes the digests of the files that are not known by their path, size and time.

    The runs in `remove` go, whatever their files hold today. Other runs that went before stay out, unless their file is
    among the `named` paths. The runs whose values were `lost` are read again, wherever their files are today.
    """

    def __init__(
        self,
        earlier: StoredResult | None,
        ledger: Ledger,
        files: Sequence[InputFile],
        identify: Examine,
        named: Collection[str] = (),
        remove: Collection[str] = (),
        lost: Collection[str] = (),
    ) -> None:
        recalled = {file.path: ledger.recall(file) for file in files}
        unknown = [file for file in files if recalled[file.path] is None]
        examined = {it.path: it for it in (identify(unknown) if ledger.entries else map(Entry.of, unknown))}
        self._found = {it.path: (recalled[it.path] or examined[it.path])._replace(run=it.run) for it in files}
        if earlier:
            written = datetime.fromisoformat(earlier.manifest["finished"]).timestamp() + 1  # it is rounded down
            ledger = with_digests(ledger, list(examined.values()), int(written * 1e9))
        remove = {*remove, *_unfinished_copies(ledger, examined)}
        self._before, self._remove = ledger, remove
        readmitted = ledger.readmitting([it for path, it in self._found.items() if path in named], unless=remove)
        self._ledger = readmitted.without(remove)
        forecast = reconcile(self._ledger, list(self._found.values())).runs if lost else {}
        self._lost = {it.path: run for run, it in forecast.items() if run in lost}

    @property
    def wanted(self) -> list[InputFile]:
        """The files whose values the result lacks."""
        return [it.file for it in self._found.values() if self._ledger.lacks(it) or self._restores(it)]

    def _restores(self, file: Entry) -> bool:
        return file.path in self._lost and not file.cause

    def changes(self, read: Sequence[Entry] = ()) -> Changes:
        """`read` says what the wanted files held when they were read. Without it, this is a forecast."""
        after = reconcile(self._ledger, list((self._found | {it.path: it for it in read}).values())).without(
            self._remove
        )
        if self._before.runs and not any(it.state == USED for it in after.runs.values()):
            raise UsageError("that would leave the result without a run; delete its folder instead")
        return Changes(self._before, after, {it.path for it in read if self._restores(it)})


def _unfinished_copies(ledger: Ledger, examined: Mapping[str, Entry]) -> list[str]:
    """The runs whose file has turned out to be a copy of another run's, of which only the start was there before."""
    return [
        run
        for run, it in ledger.runs.items()
        if (now := examined.get(it.path)) and now.identity in ledger.identities and it.digest and it.length
        if it.length < (now.length or 0) and begins_with(it.path, it.length, it.digest)
    ]
