"""From the trees, archives and addresses that a user names to a list of MALDI spectra, each with its run name."""

from __future__ import annotations

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from mslib._faults import retried
from mslib._warnings import warn
from mslib.errors import InputError
from mslib.io.files import archives, download, fs, names, unread
from mslib.io.files.discover import InputFile, find_inputs, name_runs
from mslib.io.files.streams import Unreadable
from mslib.io.maldi import bruker_flex, offset_arrays, spots, text
from mslib.io.maldi.spots import MGF, NAMED, WORKBOOK, Spot

_COMPANIONS = {".imzml": (".ibd",), ".hdr": (".img", ".t2m")}
_FLEX_LEVELS = 4  # Bruker's layout is spot/number/mode/fid
_path = attrgetter("path")
MapFiles = Callable[
    [Callable[[Spot], list[Spot]], list[Spot]], Iterable[list[Spot]]
]  # like `map`; it may use executors


class SpectrumSource(NamedTuple):
    """A file of spectra, an archive, or an address."""

    path: str
    stamp: tuple[int, ...] = ()
    companions: tuple[str, ...] = ()  # the files beside it that reading it needs


class _Chooser:
    """Picks the spectra among the files of a folder or archive, and remembers the text files that it passes over."""

    def __init__(self, passed_over: list[str], sheet: str | None = None) -> None:
        self.passed_over, self.sheet = passed_over, sheet

    def __call__(self, path: str) -> bool:
        extension = names.extension(path)
        if spots.is_table(path) or extension == ".xlsx":
            return path != self.sheet and _holds_spectra(path)
        if extension in text.TEXT_EXTENSIONS:
            if path == self.sheet or "/pdata/" in path:  # flexAnalysis keeps its own processing there
                return False
            if text.is_other_text(path):
                self.passed_over.append(path)
                return False
            return True
        try:
            return extension in names.RAW_RUNS or archives.is_archive(path) or spots.maldi_format(path) is not None
        except (InputError, OSError):
            return True  # so that it is reported


def is_spectrum_file(path: str) -> bool:
    """Whether a file in a folder would be taken for spectra."""
    return _Chooser([])(path)


def _holds_spectra(table: str) -> bool:
    from mslib.io.maldi import tables, workbook  # slow to import, and most spectra are not in tables

    try:
        if names.extension(table) == ".xlsx":
            return not fs.name(table).startswith("~$") and workbook.holds_spectra(table)  # Excel's lock files
        return tables.holds_spectra(table)
    except (InputError, OSError):
        return True  # so that it is reported


def find_sources(patterns: Sequence[str], passed_over: list[str], sheet: str | None = None) -> list[SpectrumSource]:
    """What is quick to find out: nothing is unpacked or downloaded yet."""
    urls = sorted({pattern for pattern in patterns if download.is_url(pattern)})
    local = [pattern for pattern in patterns if not download.is_url(pattern)]
    files = find_inputs(local, _Chooser(passed_over, sheet)) if local or not urls else []
    sources = [SpectrumSource(url) for url in urls]
    sources += fs.each(_with_companions, sorted((it for it in files if it.path != sheet), key=_path), _path)
    needed = {path for source in sources for path in source.companions}  # a shell's `image.*` names them too
    return [source for source in sources if source.path not in needed]


def _with_companions(file: InputFile) -> SpectrumSource:
    companions = list(_companions(file.path))
    stamp = (file.size, file.modified_ns, *(it for entry in companions for it in (entry.size, entry.modified_ns)))
    return SpectrumSource(file.path, stamp, tuple(entry.path for entry in companions))


def _companions(path: str) -> Iterator[fs.Entry]:
    if fs.name(path).lower() == "fid":
        entries = filter(None, (fs.stat(fs.join(fs.parent(path), name)) for name in bruker_flex.PARAMETER_FILES))
        if entry := next((entry for entry in entries if entry.size), None):
            yield entry
    for extension in _COMPANIONS.get(names.extension(path), ()):
        with suppress(Unreadable):
            yield from filter(None, [fs.stat(offset_arrays.companion(path, extension))])


def list_spots(
    sources: Sequence[SpectrumSource],
    scratch: str,
    passed_over: list[str],
    map_files: MapFiles = map,
    besides: Sequence[str] = (),
) -> list[Spot]:
    """Every spectrum, in order of name. What cannot be opened has one entry, with its `error`.

    Downloads, archives and multi-spectrum XML files are unpacked under `scratch`, where executors can reach them.
    The runs are named as if the files in `besides` were listed too.
    """
    files = [file for source in sources for file in _files(source, scratch, passed_over)]
    runs = run_names([*(file.source for file in files), *besides])
    named = sorted(file._replace(run=run) for file, run in zip(files, runs))
    spots = [spot for found in map_files(partial(spectra_in, scratch=scratch), named) for spot in found]
    if any(spot.format in NAMED for spot in spots):  # those runs are not named by their file
        spots = _told_apart(spots, {file.source: file.run for file in named})
        spots.sort(key=lambda spot: spot.run.partition("#")[0])
    taken: Counter[str] = Counter()
    for place, spot in enumerate(spots):
        taken[spot.run] += 1
        if taken[spot.run] > 1:
            spots[place] = spot._replace(run=f"{spot.run}#{taken[spot.run]}")
            if spot.stored and spot.stored.position:  # a pixel that its image has twice
                spots[place] = spots[place]._replace(part=f"{spot.part}#{taken[spot.run]}")
    return spots


def _told_apart(spots: list[Spot], file_runs: Mapping[str, str]) -> list[Spot]:
    """Where files share a title or the name of a worksheet, such as "Sheet1", their own names come in."""
    holders = Counter(run for run, _ in {(spot.run, spot.source) for spot in spots})
    unclear = {spot.source for spot in spots if spot.format in (MGF, WORKBOOK) and holders[spot.run] > 1}
    sizes = Counter(spot.source for spot in spots)
    return [
        it._replace(run=file_runs[it.source] + it.part * (sizes[it.source] > 1)) if it.source in unclear else it
        for it in spots
    ]


def _folder_for(scratch: str, path: str) -> str:
    return fs.join(scratch, hashlib.sha256(os.fsencode(path)).hexdigest()[:16])


@retried
def _files(source: SpectrumSource, scratch: str, passed_over: list[str]) -> list[Spot]:
    shown = path = source.path
    stamp = source.stamp
    try:
        if download.is_url(path):
            shown = download.public_url(path)
            path = download.download(path, _folder_for(scratch, path))
            stamp = (entry.size, entry.modified_ns) if (entry := fs.stat(path)) else ()
            for extension in _COMPANIONS.get(names.extension(path), ()):
                download.download(shown.rpartition(".")[0] + extension, fs.parent(path))
        if not archives.is_archive(path):
            return [Spot("", shown, path, "", stamp)]
        folder, others = _folder_for(scratch, path), list[str]()
        is_spectrum = _Chooser(others)
        files = [
            fs.join(folder, name)
            for name in archives.unpack(path, folder)
            if not any(part.startswith((".", "__MACOSX")) for part in name.split("/"))
        ]
        parts = unread.in_folders(files)
        spectra = [file for file in files if file not in parts and is_spectrum(file)]
        members = [Spot("", shown + file[len(folder) :], file, "", stamp) for file in spectra]
        for line in unread.messages(unread.find(files, [], parts, set(spectra)), spectra):
            warn(line.replace(folder, shown))
        passed_over += [shown + other[len(folder) :] for other in others]
        if not members:
            raise InputError(path, "the archive holds no spectra")
        return members
    except InputError as error:
        cause = f"{error.path}: {error.cause}" if download.is_url(error.path) and error.path != shown else error.cause
        return [Spot("", shown, path, "", error=cause)]


def run_names(paths: Sequence[str]) -> list[str]:
    """A Bruker spectrum is named by its folder, from at least the spot downwards: 0_A1/1/1SLin."""
    is_flex = [fs.name(path).lower() == "fid" for path in paths]
    above = [path.rsplit("/", _FLEX_LEVELS)[0] + "/" for path, flex in zip(paths, is_flex) if flex]
    root = os.path.commonprefix(above).rfind("/") + 1  # noqa: RUF071 (addresses are among them)
    others = iter(name_runs([path for path, flex in zip(paths, is_flex) if not flex]))
    return [fs.parent(path[root:]) or "fid" if flex else next(others) for path, flex in zip(paths, is_flex)]


def spectra_in(file: Spot, scratch: str) -> list[Spot]:
    if file.error:
        return [file]
    notes: list[str] = []
    try:
        if archives.is_archive(file.path):
            raise InputError(file.path, "it is an archive inside an archive; unpack the outer one first")
        file = file._replace(format=spots.format_of(file.path))
        if file.format in NAMED:
            return _named_in(file, scratch) or [file._replace(error="it holds no spectra")]
        if file.format in (spots.IMZML, spots.ANALYZE):
            stored = spots.list_stored(file.path, file.format, notes)
        elif file.format == spots.RAW and not spots.declares_one_spectrum(file.path):
            stored = offset_arrays.store(
                spots.raw_spectra(file.path, notes), _folder_for(scratch, file.path) + ".arrays"
            )
        else:
            return [file]
    except InputError as error:
        return [file._replace(error=error.cause)]
    if not stored:
        return [file._replace(error="it holds no spectra")]
    parts = (_suffix(one, number, len(stored)) for number, one in enumerate(stored, 1))
    return [
        file._replace(run=file.run + part, stored=one, notes=tuple(notes), part=part)
        for part, one in zip(parts, stored)
    ]


def _named_in(file: Spot, scratch: str) -> list[Spot]:
    runs, notes = list[str](), list[str]()

    def arrays() -> Iterator[spots.Arrays]:
        for run, mz, intensity in spots.named_spectra(file.path, file.format, notes):
            runs.append(run)
            yield mz, intensity

    stored = offset_arrays.store(arrays(), _folder_for(scratch, file.path) + ".arrays")
    file = file._replace(notes=tuple(notes))
    counts, seen, found = Counter(runs), Counter[str](), []
    for run, one in zip(runs, stored):
        seen[run] += 1
        suffix = _suffix(one, seen[run], counts[run])
        found.append(file._replace(run=(run or file.run) + suffix, stored=one, part=(run and f"#{run}") + suffix))
    return found


def _suffix(stored: offset_arrays.StoredSpectrum, number: int, count: int) -> str:
    if stored.position is None:
        return f"#{number}" if count > 1 else ""
    x, y, z = stored.position
    return f"#x{x}y{y}" + (f"z{z}" if z != 1 else "")
