"""The processed spectra and the peaks of a MALDI result as mzML or CSV, a sample at a time. Needs no Spark."""

from __future__ import annotations

import tempfile
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as pacsv

from mslib.errors import InputError
from mslib.io.export import escape
from mslib.io.export.mzml import write_mzml
from mslib.io.files import fs
from mslib.io.files.fs import PathLike
from mslib.io.maldi.discover import list_spots
from mslib.io.maldi.spots import Spot
from mslib.pipelines.maldi.growth.ledger import holds, measures, path_of, stored_ledger
from mslib.pipelines.maldi.inventory import Inventory
from mslib.pipelines.maldi.recipe import saved_recipe
from mslib.pipelines.maldi.reference import open_maldi, saved_params
from mslib.pipelines.maldi.survey import survey
from mslib.pipelines.maldi.tasks import matches_by_run
from mslib.results.store import StoredResult

Named = tuple[str, np.ndarray, np.ndarray]


def export_spectra(result: StoredResult | PathLike, format: str, out: PathLike) -> None:
    """Spectra are processed again from the inputs, which have to be where they were."""
    stored = open_maldi(result)
    runs = stored.read("runs", ["run", "status"]).merge(stored.read("samples", ["run", "sample"]), on="run")
    members = runs[runs["status"] != "failed"].groupby("sample", sort=False)["run"].agg(list).to_dict()
    is_whole = format.startswith("spectra")
    is_profile = is_whole and not saved_params(stored).takes_peak_lists
    spectra = _spectra(stored, members) if is_whole else _peaks(stored, list(members))
    with fs.open_write(fs.absolute(out)) as stream:
        if format.endswith("mzml"):
            write_mzml(stream, spectra, len(members), is_profile=is_profile)
        else:
            _write_csv(stream, spectra)


def _peaks(stored: StoredResult, samples: list[str]) -> Iterator[Named]:
    detected = pd.concat(
        part[~part["filled"]].assign(sample=lambda rows: pd.Index(samples).get_indexer(rows["sample"]))
        for part in stored.parts("peaks", ["sample", "mz", "intensity", "filled"])
    )
    rows, mz, intensity = (
        detected.groupby("sample").indices,
        detected["mz"].to_numpy(),
        detected["intensity"].to_numpy(),
    )
    for number, name in enumerate(samples):
        yield name, mz[rows.get(number, [])], intensity[rows.get(number, [])]


def _spectra(stored: StoredResult, members: dict[str, list[str]]) -> Iterator[Named]:
    recipe, matches = saved_recipe(stored), matches_by_run(stored.read("mz_warps"))
    entries = stored_ledger(stored).runs
    with tempfile.TemporaryDirectory(prefix="mslib-") as scratch:
        inventory = Inventory.of_files_that_remain([entries[run] for runs in members.values() for run in runs])
        listed = {path_of(spot): spot for spot in list_spots(inventory.sources, scratch, [])}
        known = measures(stored)

        def spot_of(run: str) -> Spot:
            entry, spot = entries[run], listed.get(entries[run].path)
            if spot and (inventory.entry(spot).stamp == entry.stamp or holds(entry, survey(spot), known)):
                return spot._replace(run=run)
            advice = "restore it, or run mslib maldi --add on the place where it is now"
            raise InputError(entry.path, f"this input of the result is gone or has changed; {advice}")

        spots = {name: list(map(spot_of, runs)) for name, runs in members.items()}
        for name, own in spots.items():
            yield name, *recipe.sample_spectrum(own, matches)


def _write_csv(stream: BinaryIO, spectra: Iterable[Named]) -> None:
    stream.write(b"sample,mz,intensity\n")
    for name, mz, intensity in spectra:
        numbers = pa.BufferOutputStream()
        pacsv.write_csv(pa.table({"mz": mz, "intensity": intensity}), numbers, pacsv.WriteOptions(include_header=False))
        start = f"{escape.cell(name, ',')},".encode()
        stream.write(b"".join(start + line for line in numbers.getvalue().to_pybytes().splitlines(keepends=True)))
