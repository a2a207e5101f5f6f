"""Compares the spectra that an update was given with the ledger. Only new and changed files are opened."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from mslib.io.files import archives, download, fs
from mslib.io.files.discover import InputFile
from mslib.io.maldi.discover import SpectrumSource
from mslib.io.maldi.spots import Spot
from mslib.pipelines.growth.changes import Changes
from mslib.pipelines.growth.ledger import FAILED, USED, Entry, Ledger
from mslib.pipelines.growth.review import Review
from mslib.pipelines.maldi.growth.ledger import failed, holders, holds, measures, source_of, stored_ledger, with_digests
from mslib.pipelines.maldi.inventory import Inventory, stamp_of
from mslib.pipelines.maldi.subset import PASSED_OVER, shared_spots
from mslib.pipelines.maldi.survey import Facts, survey_all
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult

_FLEX_FOLDERS = 3  # mode, number and spot; each of them names the fid under it


class Intake:
    """`named` are the inputs as the user gave them, and `remove` the runs that are to go."""

    def __init__(
        self, job: Job, inventory: Inventory, earlier: StoredResult | None, named: Sequence[str], remove: Sequence[str]
    ) -> None:
        self._job, self._inventory = job, inventory
        self._surveyed: dict[str, tuple[Spot, Facts]] = {}  # by the path in the ledger
        self._measures = measures(earlier) if earlier else {}
        ledger = stored_ledger(earlier) if earlier else Ledger()
        gone = _runs_meant(ledger, remove, job.plan.out)
        held: dict[SpectrumSource | None, list[Entry]] = defaultdict(list)
        for entry in ledger.entries:
            held[inventory.holder_of(entry.path)].append(entry)
        passed = earlier.manifest.get(PASSED_OVER, []) if earlier else []
        if elsewhere := [path for path in passed if not inventory.holder_of(path)]:
            job.recorded[PASSED_OVER] = elsewhere
        partly_used = set(map(inventory.holder_of, passed))
        recalled = {it: [] if it in partly_used else _recalled(ledger, it, held[it]) for it in inventory.sources}
        files = [file for own in recalled.values() for file in own]
        opened = [source for source, own in recalled.items() if not own]
        spots = inventory.open(job, opened, sorted({source_of(it.path) for it in files}) if opened else ())
        if "subset" in job.plan.options:
            spots, _ = shared_spots(job, inventory, spots, ledger)
        self._found = {it.path: it for it in (self._placed(it, held) for it in self._survey(inventory, spots))}
        # A file that could not be listed stood for one failed run, and now has its spectra.
        stale = {it for source in opened for it in held[source] if it.state == FAILED and it.path not in self._found}
        ledger = Ledger(it for it in ledger.entries if it not in stale)
        ledger = with_digests(ledger, self._measures, [facts for _, facts in self._surveyed.values()])
        files += [it.file for it in self._found.values()]
        self._review = Review(None, ledger, files, self._identify, self._named(named, files, held), gone)
        # Beside a pixel that failed for a passing cause, the others of its file are still known.
        self._found = {path: it for path, it in self._found.items() if not ledger.recall(it.file)}

    def changes(self, causes: Mapping[str, str] | None = None) -> Changes:
        """`causes` say, by path, why spectra that could be read have no values."""
        late = [failed(self._found[path], cause) for path, cause in (causes or {}).items()]
        return self._review.changes([*self._found.values(), *late])

    def listed(self, changes: Changes) -> list[str]:
        """The runs of the files that were opened, in the order of their spectra."""
        runs = {entry.path: run for run, entry in changes.after.runs.items()}
        return [runs[path] for path in self._found if path in runs]

    def is_new(self, entry: Entry) -> bool:
        return entry.path in self._found

    def spectra(self, entries: Sequence[Entry]) -> dict[str, tuple[Spot, Facts]]:
        """By run, those that can still be read as the ledger has them. Their files are opened if need be."""
        waiting = [it for it in entries if it.path not in self._surveyed]
        given = [source for source in map(self._inventory.holder_of, (it.path for it in waiting)) if source]
        others = Inventory.of_files_that_remain([it for it in waiting if not self._inventory.holder_of(it.path)])
        if sources := list(dict.fromkeys([*given, *others.sources])):
            inventory, paths = Inventory(sources), {it.path for it in waiting}
            spots = inventory.open(self._job, sources)
            self._survey(inventory, [spot for spot in spots if inventory.entry(spot).path in paths])
        return {
            it.run: (found[0]._replace(run=it.run), found[1])
            for it in entries
            if (found := self._surveyed.get(it.path)) and (it.cause or holds(it, found[1], self._measures))
        }

    def _survey(self, inventory: Inventory, spots: Sequence[Spot]) -> list[Entry]:
        sizes = {source: stamp_of(source)[0] for spot in spots if (source := inventory.holder_of(spot.source))}
        is_known = all(size or not download.is_url(source.path) for source, size in sizes.items())
        on_driver = is_known and fits_driver(sum(sizes.values()), "bytes of added runs read")
        if spots and not on_driver:
            self._job.start_spark()
        entries = []
        for spot, facts in zip(spots, survey_all(self._job, spots, on_driver)):
            entries.append(entry := inventory.entry(spot, facts))
            self._surveyed[entry.path] = spot, facts
        return entries

    def _placed(self, entry: Entry, held: Mapping[SpectrumSource | None, list[Entry]]) -> Entry:
        """A file of many spectra that can no longer be listed is charged to its first run, and is no new run."""
        if not self._surveyed[entry.path][0].error:
            return entry
        runs = (it for it in held[self._inventory.holder_of(entry.path)] if it.state == USED)
        return next((entry._replace(run=it.run, path=it.path) for it in runs if entry.path in holders(it.path)), entry)

    def _identify(self, files: Sequence[InputFile]) -> list[Entry]:
        return [self._found[file.path] for file in files]

    def _named(
        self, inputs: Sequence[str], files: Sequence[InputFile], held: Mapping[SpectrumSource | None, list[Entry]]
    ) -> set[str]:
        """A file of many spectra is like a folder: to name it brings its runs back only if all had been removed."""
        paths = {download.public_url(it) if download.is_url(it) else fs.absolute(it) for it in inputs}
        named = {self._inventory.holder_of(path) for path in paths} - {None}
        named = {source for source in named if held[source] and all(it.state != USED for it in held[source])}
        return {
            it.path
            for it in files
            if paths.intersection(_own_names(it.path)) or (named and self._inventory.holder_of(it.path) in named)
        }


def _recalled(ledger: Ledger, source: SpectrumSource, entries: Collection[Entry]) -> list[InputFile]:
    """The spectra of a file that has not changed since it was read; of any other, none."""
    stamp = stamp_of(source)
    files = {it.path: it.file for it in entries if it.stamp[1:] == stamp}
    return list(files.values()) if all(map(ledger.recall, files.values())) else []


def _own_names(path: str) -> list[str]:
    is_flex = fs.name(path).lower() == "fid"
    return [path.rsplit("/", up)[0] for up in range(1 + _FLEX_FOLDERS * is_flex)]


def _runs_meant(ledger: Ledger, wanted: Sequence[str], root: str) -> set[str]:
    """As `Ledger.find_runs`. The path of an image, an archive or a Bruker spot means all the spectra in it."""
    inside: dict[str, list[Entry]] = defaultdict(list)
    for entry in ledger.entries if wanted else ():
        files = [it for it in holders(entry.path) if archives.is_archive(it) or entry.path[len(it) :][:1] == "#"]
        for path in {*files, *_own_names(entry.path)[1:]}:
            inside[path].append(entry)
    runs = {
        it.run for name in wanted for it in inside.get(fs.absolute(name), ()) if it.is_run and name not in ledger.runs
    }
    return runs | ledger.find_runs([it for it in wanted if it in ledger.runs or fs.absolute(it) not in inside], root)
