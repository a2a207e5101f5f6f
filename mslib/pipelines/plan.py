"""What a job has been asked to do, and whether its output folder allows it."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mslib.errors import UsageError
from mslib.io.files import fs, work
from mslib.results.schema import table_names
from mslib.results.store import MANIFEST, StoredResult


@dataclass(frozen=True)
class Plan:
    job: str
    out: str  # absolute
    params: Any
    inputs: Sequence[str]  # every file that the job reads, sheets included
    options: Mapping[str, Any] = field(default_factory=dict)  # all else that decides the result, as JSON values
    overwrite: bool = False
    source: StoredResult | None = None  # the result that an analysis reads; if it is `out`, the tables are added to it
    extends: bool = False  # as with `--add`: a result in `out` is an input, and is brought up to date
    could_extend: Collection[str] = ()  # the jobs whose results `--add` would take

    @property
    def is_in_place(self) -> bool:
        return self.source is not None and self.source.root == self.out


def check_folder(plan: Plan) -> None:
    """Refuse a folder in which the result would mix with, or replace, files that are not mslib's."""
    entry = fs.stat(plan.out)
    if entry and not entry.is_folder:
        raise UsageError(f"{plan.out} is a file; --out takes a folder")
    work.check(plan.out)
    children = fs.listing(plan.out)
    names = {fs.name(entry.path) for entry in children}
    if work.holds_result(children) or (MANIFEST in names and StoredResult.find(plan.out)):
        return
    taken = names & {"matrix.tsv", "sample_matrix.tsv", "report.html", *table_names()}
    if taken and not work.holds_result(fs.listing(plan.out)):  # another job may have ended its commit meanwhile
        raise UsageError(f"{plan.out} holds '{min(taken)}', which the result would replace; choose another --out")
    if any(path.startswith(f"{plan.out}/") and not work.is_own(plan.out, path) for path in plan.inputs):
        raise UsageError(f"{plan.out} holds the inputs; give the result a folder of its own")
