"""`--subset`: a job takes the runs that its sheet and its inputs share."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from mslib.errors import UsageError
from mslib.io.files.discover import InputFile
from mslib.io.ids.run_lookup import RunFinder


def subset_option(subset: bool, sheet: str | None) -> dict[str, bool]:
    """For a plan's options. Without the flag there is no entry, so that an earlier release's result stays current."""
    if subset and not sheet:
        raise UsageError("--subset takes the runs that a sample sheet and the inputs share, so it needs --samples")
    return {"subset": True} if subset else {}


def described(files: Sequence[InputFile], sheet: pd.DataFrame) -> list[InputFile]:
    runs = set(sheet["run"])
    return [file for file in files if file.run in runs]


def searches_of(taken: Sequence[InputFile], found: Sequence[InputFile], ids: Sequence[InputFile]) -> list[InputFile]:
    """Without the search results that are named after a run that was passed over, which would count as unusable."""
    if not (passed := {file.run for file in found} - {file.run for file in taken}):
        return list(ids)
    finder = RunFinder({file.run: file.path for file in found})
    return [file for file in ids if finder.find("", file.path, is_only_source=True) not in passed]
