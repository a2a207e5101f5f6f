"""From an identification file to the runs and scans that it describes."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from math import nan
from unicodedata import normalize
from urllib.parse import unquote

import numpy as np

from mslib.io.features.discover import sole_run
from mslib.io.features.repeats import run_of_list
from mslib.io.files import fs
from mslib.io.files.names import as_in_a_table, extension, run_name

# What search pipelines add to the name of a raw file.
_ADDITIONS = re.compile(r"^interact[-.]|(_(un)?calibrated|-calib|-averaged|\.(interact|ipro(ph)?|comet|tandem))+$")


class RunFinder:
    """`paths` gives the file of each run."""

    def __init__(self, paths: Mapping[str, str]) -> None:
        self.paths = paths
        self.by_name: dict[str, list[str]] = {}
        self._present = {run: run if _is_in_a_table(run, path) else path for run, path in paths.items()}
        self._learn([*self._present.items(), *zip(paths, paths)])  # a run keeps its name when its file is renamed
        self._learn((run, run_of_list(path)) for run, path in paths.items())
        self._knows_lists = False

    def find(self, source: str, file: str, *, is_only_source: bool) -> str | None:
        """The run that `file` calls `source`. A file about one run may instead be named after it."""
        source = unquote(source) if source.startswith("file:") else source
        names = [_comparable(it) for it in (source, unquote(source), _as_utf8(source))]
        names += [_ADDITIONS.sub("", it) for it in names]
        if source and not self._knows_lists and self.by_name.keys().isdisjoint(names):
            self._learn_from_lists()
        if is_only_source:
            own = _comparable(file)
            names += [own, _ADDITIONS.sub("", own)]
            names += [] if source else self._inside(own)
        name = next((it for it in names if it in self.by_name), "")
        runs = self.by_name.get(name, [])
        return runs[0] if len(runs) == 1 else self._nearest(runs, name, f"{source}/{file}")

    def _learn(self, names: Iterable[tuple[str, str]]) -> None:
        """Pairs of a run and a further name for it, which counts unless it was taken before."""
        found = defaultdict(list)
        for run, name in dict.fromkeys((run, _comparable(name)) for run, name in names):
            found[name].append(run)
        self.by_name = {**found, **self.by_name}

    def _learn_from_lists(self) -> None:
        """A list of one run is named after its file, such as allPeptides, and has the run's own name inside."""
        self._knows_lists = True
        inside = fs.each(sole_run, list(self.paths.values()))
        self._learn((run, name) for run, name in zip(self.paths, inside) if name)

    def _inside(self, own: str) -> list[str]:
        """The run name that is a whole part of the file's, as BSA1 is of BSA1_OMSSA, if only one is."""
        found = [name for name in self.by_name if re.search(rf"(^|[\W_]){re.escape(name)}($|[\W_])", own)]
        longest = max(found, key=len, default="")
        return [longest] if found and all(name in longest for name in found) else []

    def _nearest(self, runs: list[str], name: str, hints: str) -> str | None:
        """Among runs with one name, the one whose folders the hints share most; None if nothing tells them apart."""
        words = set(re.split(r"[/\\]", normalize("NFC", hints)))
        words |= {run_name(word) for word in words}

        def nearness(run: str) -> tuple[int, int, bool]:
            *folders, file = normalize("NFC", self.paths[run]).split("/")
            is_called_so_now = _comparable(self._present[run]) == name
            return len(words & {*folders}), len(words & {file, run_name(file)}), is_called_so_now

        shared = list(map(nearness, runs))
        best = [run for run, count in zip(runs, shared) if count == max(shared)]
        return best[0] if len(best) == 1 else None


def _is_in_a_table(run: str, path: str) -> bool:
    """Where two tables have the same run, its name begins with that of its table."""
    return path.endswith((f"#{run}", f"#{run.rpartition('/')[2]}")) or extension(path) == ".parquet"


def _comparable(path: str) -> str:
    """macOS stores an accent apart from its letter, and most programs write the two as one character."""
    return normalize("NFKC", normalize("NFKC", as_in_a_table(run_name(path))).casefold())


def _as_utf8(name: str) -> str:
    """What a name was before a program on Windows took its UTF-8 for the Western code page."""
    try:
        return name.encode("cp1252").decode()
    except UnicodeError:
        return name


def times_of(spectra: Sequence[str], native_ids: Sequence[str], seconds: np.ndarray) -> np.ndarray:
    """The times of `spectra`, given a run's ids and times in file order; NaN for one that is absent or ambiguous.

    Any other number that each spectrum has can stand for the time.
    """
    scans = [_scan(name) for name in native_ids]
    if not any(scans):  # converters then number the spectra from 1
        scans = [f"scan={index + 1}" for index in range(len(scans))]
    uses = Counter(scans)
    known = {f"index={index}": time for index, time in enumerate(seconds)}
    known |= {scan: time for scan, time in zip(scans, seconds) if scan and uses[scan] == 1}
    known |= dict(zip(native_ids, seconds))
    return np.array([known.get(name, known.get(_scan(name), nan)) for name in spectra], float)


def _scan(native_id: str) -> str:
    found = re.search(r"(?:^|\b(?:scan|scanId)=)0*(\d+)(?:$|\s)", native_id)
    return f"scan={found[1]}" if found else ""
