"""The files that `mslib maldi` was given, and the spectra in those of them that it has to open."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from email.utils import parsedate_to_datetime
from functools import partial
from typing import Any

from mslib._wording import some
from mslib.errors import InputError
from mslib.io.files import download, fs
from mslib.io.maldi.discover import SpectrumSource, find_sources, list_spots
from mslib.io.maldi.spots import Spot
from mslib.pipelines.growth.ledger import Entry, container
from mslib.pipelines.inputs import map_inputs
from mslib.pipelines.maldi.growth.ledger import holders, path_of
from mslib.pipelines.maldi.spectrum_qc import batch_size
from mslib.pipelines.maldi.survey import Facts
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job


class Inventory:
    def __init__(self, sources: Sequence[SpectrumSource], passed_over: Sequence[str] = ()) -> None:
        self.sources = list(sources)
        self.passed_over = list(passed_over)
        self._by_path = {download.public_url(it.path) if download.is_url(it.path) else it.path: it for it in sources}

    @classmethod
    def of_files_that_remain(cls, entries: Collection[Entry]) -> Inventory:
        paths = sorted(set(fs.each(container, (it.path for it in entries))))
        urls = [with_version(path, download.version_of(path)) for path in paths if download.is_url(path)]
        paths = [path for path in paths if not download.is_url(path)]
        files = [path for path, exists in zip(paths, fs.each(fs.exists, paths)) if exists]
        return cls(urls + (find_sources(files, []) if files else []))

    def holder_of(self, path: str) -> SpectrumSource | None:
        """The source that has the spectrum with this path in the ledger."""
        return next((self._by_path[it] for it in holders(path) if it in self._by_path), None)

    def entry(self, spot: Spot, facts: Facts | None = None) -> Entry:
        source, facts = self.holder_of(spot.source), facts or {}
        stamp = stamp_of(source) if source else (0, 0)
        return Entry(spot.run, path_of(spot), *stamp, facts.get("digest"), cause=facts.get("error"))

    def open(self, job: Job, sources: Sequence[SpectrumSource], besides: Sequence[str] = ()) -> list[Spot]:
        """The spectra of some sources, named as they would be with the files in `besides`."""
        spots = list_spots(sources, job.draft.unpacked, self.passed_over, partial(_open_files, job), besides)
        if self.passed_over:
            texts = some(map(fs.name, sorted(self.passed_over)))
            job.warnings.append(f"Passed over text that is not a spectrum: {texts}.")
            self.passed_over.clear()
        return spots


def with_version(url: str, version: Sequence[str | None]) -> SpectrumSource:
    """An address with the size and time that its server states. Without them it counts as changed."""
    with suppress(ValueError, TypeError, OverflowError):
        size, _, modified = version
        return SpectrumSource(url, (int(size or 0), int(parsedate_to_datetime(modified or "").timestamp()) * 10**9))
    return SpectrumSource(url, (0, time.time_ns()))


def stamp_of(source: SpectrumSource) -> tuple[int, int]:
    """One size and one time for a file and its companions. The mean of their times changes when any does."""
    sizes, times = source.stamp[::2], source.stamp[1::2]
    return sum(sizes), sum(times) // len(times)


def _open_files(job: Job, spectra_in: Callable[[Spot], list[Spot]], files: list[Spot]) -> list[list[Spot]]:
    """Each file's spectra. A few files are opened by the driver, so that a wrong sheet is reported without Spark."""
    on_driver = fits_driver(len(files), "spectrum files opened")
    if not on_driver:
        job.start_spark()
    options: dict[str, Any] = {
        "per_task": 1 if on_driver else max(batch_size(len(files)), job.engine.items_in_a_task(len(files))),
        "on_driver": on_driver,
        "threaded": any(fs.is_remote(it.path) for it in files),
    }
    found = map_inputs(job.engine, job.plan.out, "Listing spectra", spectra_in, files, **options)
    return [[file._replace(error=it.cause)] if isinstance(it, InputError) else it for file, it in zip(files, found)]
