"""Formats of runs that mslib does not read: how each is known by its names, and how to convert it."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from mslib._wording import counted, some
from mslib.io.files import fs, names


class Format(NamedTuple):
    name: str
    advice: str


def _msconvert(options: str) -> str:
    return f"run `msconvert RUN --mzML {options}` (ProteoWizard, on Windows or in its Docker image)"


_CENTROIDS, _MOBILITY = '--filter "peakPicking vendor msLevel=1-"', "--combineIonMobilitySpectra"
_FROM_THE_ORIGINAL = "convert the instrument's own file to mzML instead"

THERMO = Format("Thermo RAW", f"run `ThermoRawFileParser -i=RUN -f=2` (on any system), or {_msconvert(_CENTROIDS)}")
# Where a vendor's library cannot centroid, msconvert takes each peak's highest sample; mslib does better with profiles.
_WATERS = Format("Waters .raw", _msconvert(_MOBILITY))
_BAF = Format("Bruker BAF", _msconvert(_CENTROIDS))
_TDF = Format("Bruker TDF", _msconvert(_MOBILITY))
_TSF = Format("Bruker TSF", "run `timsconvert --input RUN` (TIMSCONVERT, on Windows or Linux)")
_YEP = Format("Bruker YEP", "export mzML or mzXML with Bruker's CompassXport or DataAnalysis (on Windows)")
_AGILENT = Format(
    "Agilent MassHunter", f"{_msconvert(_CENTROIDS)}; with ion mobility, give {_MOBILITY} instead of the filter"
)
_CHEMSTATION = Format("Agilent ChemStation", "export AIA (ANDI netCDF) from ChemStation")
_WIFF = Format("Sciex WIFF", f"keep each .wiff.scan beside its .wiff or .wiff2, and {_msconvert(_CENTROIDS)}")
_MZPEAK = Format("mzPeak", f"run `mzpeak-convert RUN -o NAME.mzML` (a recent mzPeakConverter), or {_FROM_THE_ORIGINAL}")
_PACKED = Format("packed mzML, mzXML or netCDF", "unpack it, since only gzip is read as it is")
_OTHER_FOLDER = Format("vendor folder", f"see that the folder was copied whole, and {_msconvert(_MOBILITY)}")

_BY_EXTENSION = {
    ".raw": THERMO,
    ".d": _OTHER_FOLDER,
    ".baf": _BAF,
    ".tdf": _TDF,
    ".tsf": _TSF,
    ".yep": _YEP,
    **dict.fromkeys([".wiff", ".wiff2", ".wiff.scan"], _WIFF),
    ".t2d": Format("Sciex T2D", "export each spectrum as ASCII text from Data Explorer (on Windows)"),
    ".lcd": Format("Shimadzu LCD", f"{_msconvert(_CENTROIDS)}, or export mzXML from LabSolutions, as IT-TOF data need"),
    ".qgd": Format("Shimadzu QGD", "export AIA (ANDI netCDF) from GCMSsolution"),
    ".uep": Format("Waters UNIFI", f"export MassLynx .raw folders from UNIFI, and {_msconvert(_MOBILITY)}"),
    ".peg": Format("LECO PEG", "export ANDI netCDF from ChromaTOF"),
    ".mbi": Format("MOBILion MBI", _msconvert(_MOBILITY)),
    ".uimf": Format("UIMF", _msconvert(_MOBILITY)),
    ".mz5": Format("mz5", "run `msconvert RUN --mzML` (ProteoWizard)"),
    ".mzpeak": _MZPEAK,
    **dict.fromkeys(
        [".mzdata", ".mzdata.xml"],
        Format("mzData", "run `FileConverter -in RUN -in_type mzData -out NAME.mzML` (OpenMS, on any system)"),
    ),
    ".mzdb": Format("mzDB", f"msconvert does not read it, so {_FROM_THE_ORIGINAL}"),
}
_ARCHIVE = r"\.(?:zip|7z|rar|tar|tgz|bz2|xz|zst)"
_ENDING = re.compile(rf"({'|'.join(map(re.escape, _BY_EXTENSION))})(?:{_ARCHIVE}|\.gz)*$", re.IGNORECASE)
_PACKED_RUN = re.compile(rf"({'|'.join(map(re.escape, names.RAW_RUNS))})(?:{_ARCHIVE})+(?:\.gz)?$", re.IGNORECASE)
_FOLDER = re.compile(r".*[^/]\.(?:d|raw|mzpeak)(?=/|$)", re.IGNORECASE)
# The files that show what their folder is.
_MEMBERS = {
    r"_func\d+\.(?:dat|idx)|_extern\.inf|_header\.txt": _WATERS,
    r"analysis\.baf(?:_idx|_xtr)?": _BAF,
    r"analysis\.tdf(?:_bin)?": _TDF,
    r"analysis\.tsf(?:_bin)?": _TSF,
    r"analysis\.yep": _YEP,
    r"acqdata/ms\w+\.bin": _AGILENT,
    r"data\.ms|msd\d\.ms": _CHEMSTATION,
    r"mzpeak_index\.json": _MZPEAK,
}
_MEMBER = re.compile(f"/(?:{'|'.join(f'({it})' for it in _MEMBERS)})$", re.IGNORECASE)


class Unread(NamedTuple):
    """A run in such a format."""

    path: str  # a file or a folder
    format: Format


def format_of(path: str) -> Format | None:
    """Of a file, by its name."""
    if ending := _ENDING.search(path):
        found = _BY_EXTENSION[ending[1].lower()]
        if ending[0] == ending[1]:
            return found
        name = "Thermo or Waters .raw" if found == THERMO else found.name
        return Format(f"packed {name}", f"unpack it, and {(_WATERS if found == THERMO else found).advice}")
    return _PACKED if _PACKED_RUN.search(path) else None


def cause(found: Format) -> str:
    return f"its format, {found.name}, has to be converted first: {found.advice}"


def in_folders(files: Sequence[str]) -> dict[str, Unread]:
    """The files that are parts of a run which is a folder, and so no tables or text spectra, each with that run."""
    has_index = cache(lambda folder: fs.exists(fs.join(folder, "mzpeak_index.json")))  # a glob may leave it out
    found = {}
    for path in files:
        if member := _MEMBER.search(path):
            found[path] = Unread(path[: member.start()], list(_MEMBERS.values())[(member.lastindex or 1) - 1])
        elif path.endswith(".parquet") and has_index(fs.parent(path)):
            found[path] = Unread(fs.parent(path), _MZPEAK)
    runs = {run.path: run for run in found.values()}
    for path in files:
        is_converted = names.extension(path) in (*names.RAW_RUNS, ".imzml", ".ibd")  # converters may write in there
        if (folder := _FOLDER.match(fs.parent(path))) and not is_converted:
            run = Unread(folder[0], _MZPEAK) if names.extension(folder[0]) == ".mzpeak" else runs.get(folder[0])
            found |= {path: run} if run else {}
    return found


def find(
    files: Sequence[str], folders: Sequence[str], parts: dict[str, Unread], inputs: Collection[str]
) -> set[Unread]:
    """The runs among the files that are no inputs. A folder known only by its name is one if it holds nothing else."""
    runs = set(parts.values())
    runs |= {Unread(it, found) for it in files if it not in parts and it not in inputs and (found := format_of(it))}
    holders = _holders([*inputs, *(run.path for run in runs)])
    for folder in {match[0] for it in {*folders, *map(fs.parent, files)} if (match := _FOLDER.match(it))} - holders:
        runs.add(Unread(folder, _MZPEAK if names.extension(folder) == ".mzpeak" else _OTHER_FOLDER))
    return runs


def without_twin(runs: Collection[Unread], inputs: Collection[str]) -> set[Unread]:
    """Those that no input was converted from: one inside it, or one of its name, beside it or else anywhere.

    An input stands for one run of each format, since `day1/x.mzML` says nothing of `day2/x.raw`.
    """
    places, holders = set(map(_place, inputs)), _holders(inputs)
    counts = Counter(stem for _, stem in places)
    of_samples = {stem[: dash.start()] for stem in counts for dash in re.finditer("-", stem)}  # msconvert's FILE-SAMPLE
    alike = defaultdict(set)  # a .wiff and its .wiff.scan are one run
    for run in runs:
        if not (run.path in holders and _FOLDER.fullmatch(run.path)):
            alike[*_place(run.path), run.format].add(run)
    used, missing = Counter[tuple[str, Format]](), set()
    for folder, stem, found in sorted(alike, key=lambda it: (it[:2] not in places, it)):
        used[stem, found] += 1
        if used[stem, found] > counts[stem] and not (found == _WIFF and stem in of_samples):
            missing |= alike[folder, stem, found]
    return missing


def messages(runs: set[Unread], inputs: Collection[str]) -> Iterator[str]:
    """A line for each format that has runs missing, and one for all that have been converted."""
    missing, by_format = without_twin(runs, inputs), defaultdict(set)
    for run in missing:
        by_format[run.format].add(_without_ending(run.path))
    for found, paths in sorted(by_format.items()):
        folder = fs.common_folder(list(paths))
        shown = some((path[len(folder) :].lstrip("/") for path in sorted(paths)), 3)
        lack = f"{counted(len(paths), 'run is', 'runs are')} missing until converted from {found.name}"
        yield f"Passed over {shown} in {folder or '/'}, so {lack}: {found.advice}."
    if twins := sorted(fs.name(run.path) for run in runs - missing):
        yield f"Used the converted files in place of {some(twins, 3)}."


def _without_ending(path: str) -> str:
    return names.without_extensions(_ENDING.sub("", path))


def _place(path: str) -> tuple[str, str]:
    return fs.parent(path), _without_ending(_without_ending(fs.name(path))).casefold()  # twice for x.lcd.mzML


def _holders(paths: Iterable[str]) -> set[str]:
    """The paths, and every folder above them."""
    found = set()
    for path in paths:
        while path not in found:
            found.add(path)
            path = fs.parent(path)
    return found
