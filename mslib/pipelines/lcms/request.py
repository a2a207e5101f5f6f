"""What `mslib lcms` has been asked to do, as its stages get it."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mslib.io.compounds import CompoundList
from mslib.io.files.discover import InputFile
from mslib.params.lcms import LcmsParams
from mslib.params.screen import ScreenParams
from mslib.results.store import StoredResult


@dataclass(frozen=True)
class Request:
    files: Sequence[InputFile]
    id_files: Sequence[InputFile]
    params: LcmsParams
    screen: ScreenParams | None
    fill: bool
    compounds: CompoundList | None = None


@dataclass(frozen=True)
class UpdateRequest:
    """What `--add`, `--remove` and `--backfill` ask beyond that."""

    earlier: StoredResult | None  # there is none on the first night
    samples: str | None
    named: Collection[str]  # the inputs as the user gave them
    remove: Collection[str]
    backfill: bool
    new_settings: Collection[str]  # the keys whose values differ from the result's
