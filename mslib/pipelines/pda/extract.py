"""The stage that turns each input of `pda` into features, one task for a run."""

from __future__ import annotations

from collections import Counter
from typing import Any

from mslib.io.files.discover import InputFile
from mslib.params.pda import ExtractionParams
from mslib.params.screen import ScreenParams
from mslib.results.store import write_frame, write_frame_in_pieces
from mslib.steps.pda.extract import extract
from mslib.steps.read_run import read_run


def features_path(stem: str) -> str:
    return f"{stem}.features.parquet"


def apexes_path(stem: str) -> str:
    return f"{stem}.apexes.parquet"


def extract_file(params: ExtractionParams, screen: ScreenParams | None, file: InputFile, stem: str) -> dict[str, Any]:
    notes = Counter[str]()
    run = read_run(file.path, notes)
    with write_frame_in_pieces(features_path(stem)) as keep:
        apexes, summary = extract(run, params, screen, keep)
    write_frame(apexes_path(stem), apexes)
    return summary | {"notes": dict(notes)}
