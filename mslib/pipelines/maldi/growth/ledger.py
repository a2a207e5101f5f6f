"""How spectra stand in a result's ledger: an entry for each, whose path is "FILE", "FILE#PART" or "ARCHIVE/MEMBER"."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from mslib.io.files import download, fs, names
from mslib.io.files.parts import holder
from mslib.io.maldi.spots import Spot
from mslib.pipelines.growth.ledger import FAILED, USED, Entry, Ledger
from mslib.pipelines.maldi.survey import Facts
from mslib.results.store import StoredResult

# A result of format 1 has no digests, but these numbers tell its spectra apart as well.
_MEASURES = ["points", "mz_min", "mz_max", "tic"]
Measures = tuple[str, ...]
_PART = re.compile(r"#(x\d+y\d+(z\d+)?|\d+)$")


def path_of(spot: Spot) -> str:
    return spot.source + spot.part.replace("/", "%2F")  # a table's run may have slashes, which are no folders


def source_of(path: str) -> str:
    """As in the table `runs`: without the part."""
    if "#" not in path:
        return path
    files = (it for it in holders(path) if path[len(it) :].startswith("#") and names.without_extensions(it) != it)
    return next(files, None) or (path.partition("#")[0] if download.is_url(path) else holder(path))


def holders(path: str) -> Iterator[str]:
    """The path, and then each beginning of it that could be a file of many spectra."""
    while path:
        yield path
        path = path[: max(path.rfind("/"), path.rfind("#"), 0)]


def failed(entry: Entry, cause: str) -> Entry:
    return entry._replace(digest=None, cause=cause)


def ledger_of_build(entries: Iterable[Entry], causes: Mapping[str, str]) -> Ledger:
    """Each entry that has no state yet is a run, which has values unless there is a cause."""
    return Ledger(
        failed(it, causes[it.run])._replace(state=FAILED)
        if it.run in causes and it.state in (None, USED, FAILED)
        else it._replace(state=it.state or USED)
        for it in entries
    )


def stored_ledger(stored: StoredResult) -> Ledger:
    ledger = Ledger.of(stored)
    if "ledger" in stored.manifest:
        return ledger
    return Ledger(it._replace(path=it.path + _part_in_format_1(it), size=-1) for it in ledger.entries)


def _part_in_format_1(entry: Entry) -> str:
    part = match[0] if (match := _PART.search(entry.run)) else ""
    own_names = (names.run_name(entry.path), fs.name(entry.path))
    if fs.name(entry.run) in own_names or fs.name(entry.path).lower() == "fid":
        return ""
    return part if fs.name(entry.run.removesuffix(part)) in own_names else "#" + entry.run.replace("/", "%2F")


def measures(stored: StoredResult) -> dict[str, Measures]:
    """Of each run that the ledger has no digest of."""
    digested = {it["run"] for it in stored.manifest.get("ledger", ()) if it.get("digest")}
    rows = stored.read("spectra", ["run", *_MEASURES]).dropna()
    return {it["run"]: _measures_of(it) for it in rows[~rows["run"].isin(digested)].to_dict("records")}


def _measures_of(facts: Mapping[str, float]) -> Measures:
    return tuple(f"{facts[name]:.11g}" for name in _MEASURES)  # the last digits of a sum vary with the machine


def holds(entry: Entry, facts: Facts, known: Mapping[str, Measures]) -> bool:
    """Whether a spectrum that has just been surveyed is the one that the run was measured from."""
    if "error" in facts:
        return False
    return bool(facts["digest"] == entry.digest) if entry.digest else _measures_of(facts) == known.get(entry.run)


def with_digests(ledger: Ledger, known: Mapping[str, Measures], surveys: Sequence[Facts]) -> Ledger:
    """Give the runs that have no digest that of a spectrum with their measures."""
    digests: dict[Measures | None, str | None] = defaultdict(lambda: None)
    digests.update((_measures_of(it), it["digest"]) for it in surveys if known and "error" not in it)
    return Ledger(
        it._replace(digest=digests[known.get(it.run)]) if it.state == USED and not it.digest else it
        for it in ledger.entries
    )
