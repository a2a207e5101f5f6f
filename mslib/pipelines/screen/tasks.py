"""What executors do for the screen job, and the files that they keep in a run's cache entry."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mslib.align.mz_blocks import plan_blocks
from mslib.chromatogram.screening.mqi import screen_chromatograms
from mslib.chromatogram.screening.spikes import RunNoise
from mslib.chromatogram.xic import Chromatograms
from mslib.io.files import fs
from mslib.io.files.discover import InputFile
from mslib.params.screen import ScreenParams
from mslib.results.store import read_frame, write_frame, write_json
from mslib.steps.read_run import read_peak_maps
from mslib.steps.screen import build_series

BLOCK_POINTS = 500_000  # in an m/z block; it bounds a task's memory
_BLOCKS_PER_RUN = 1 << 20  # a block's key is its run's number times this, plus its own


def block_path(stem: str, block: int, content: str) -> str:
    return f"{stem}.{block}.{content}.parquet"


def read_series(stem: str) -> list[dict[str, Any]]:
    """For each series of the run: its scan times, its noise, the numbers of its blocks, and facts for `screening`."""
    return json.loads(fs.read_bytes(f"{stem}.series"))


def is_screened(stem: str, blocks: int) -> bool:
    return all(fs.exists(block_path(stem, block, "measures")) for block in range(blocks))


def read_run(params: ScreenParams, file: InputFile, stem: str) -> dict[str, Any]:
    """Build the chromatograms and store them by block."""
    notes: Counter[str] = Counter()
    described, blocks, points = [], 0, 0
    for recorded in read_peak_maps(file.path, notes):
        series, facts = build_series(recorded, params, notes)
        first = blocks
        for part in series.slices:
            for block in _blocks(series.owned_by(part)):
                write_frame(block_path(stem, blocks, "points"), block)
                blocks, points = blocks + 1, points + len(block)
        described.append(
            {"rt": recorded.rt, "noise": series.noise, "blocks": list(range(first, blocks)), "facts": facts}
        )
    write_json(f"{stem}.series", described)
    return {"blocks": blocks, "points": points, "notes": notes}


def _blocks(chromatograms: Chromatograms) -> Iterator[pd.DataFrame]:
    """A row per point. Only the first of each chromatogram has an m/z."""
    block_of = plan_blocks(chromatograms.mz, chromatograms.sizes, BLOCK_POINTS).of(chromatograms.mz)
    for block in np.unique(block_of):
        part = chromatograms.select(block_of == block)
        mz = np.full(len(part.scan), np.nan)
        mz[part.offsets[:-1]] = part.mz
        yield pd.DataFrame({"mz": mz, "scan": part.scan, "intensity": part.intensity})


def as_chromatograms(rt: list[float], points: pd.DataFrame) -> Chromatograms:
    mz = points["mz"].to_numpy()
    starts = np.flatnonzero(~np.isnan(mz))
    scan, intensity = np.array(points["scan"], np.int32), np.array(points["intensity"], float)
    return Chromatograms(np.array(rt, float), mz[starts], np.r_[starts, len(mz)].astype(np.int64), scan, intensity)


def split_run(item: tuple[int, str, range]) -> Iterator[tuple[int, pd.DataFrame]]:
    number, stem, blocks = item
    for block in blocks:
        yield number * _BLOCKS_PER_RUN + block, read_frame(block_path(stem, block, "points"))


def screen_block(params: ScreenParams, stems: list[str], key: int, points: pd.DataFrame) -> None:
    stem, block = stems[key // _BLOCKS_PER_RUN], key % _BLOCKS_PER_RUN
    series = next(series for series in read_series(stem) if block in series["blocks"])
    (start, scale, size), height, on_peak = series["noise"]
    noise = RunNoise((float(start), float(scale), float(size)), np.array(height), np.array(on_peak))
    screened = screen_chromatograms(as_chromatograms(series["rt"], points), noise, params)
    write_frame(block_path(stem, block, "spikes"), screened.spikes)
    write_frame(block_path(stem, block, "signals"), screened.signals)
    write_frame(block_path(stem, block, "measures"), screened.measures)  # last: it vouches for the others
