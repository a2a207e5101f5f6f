"""From an identification file to the runs and scans that it describes."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from math import nan
from urllib.parse import unquote

import numpy as np

from mslib.io.files.names import as_in_a_table, extension, run_name

# What search pipelines add to the name of a raw file.
_ADDITIONS = re.compile(r"^interact[-.]|(_(un)?calibrated|\.(interact|ipro(ph)?|comet|tandem))+$")


class RunFinder:
    """`paths` gives the file of each run."""

    def __init__(self, paths: Mapping[str, str]) -> None:
        self.paths = paths
        self.by_name: dict[str, list[str]] = defaultdict(list)
        for run, path in paths.items():
            is_in_a_table = path.endswith(f"#{run}") or extension(path) == ".parquet"
            self.by_name[_comparable(run if is_in_a_table else path)].append(run)

    def find(self, source: str, file: str, *, is_only_source: bool) -> str | None:
        """The run that `file` calls `source`. A file about one run may instead be named after it."""
        source = unquote(source) if source.startswith("file:") else source
        stated, own = _comparable(source), _comparable(file)
        names = [stated, _ADDITIONS.sub("", stated)]
        if is_only_source:
            names += [own, _ADDITIONS.sub("", own)]
            names += [] if source else self._inside(own)
        runs = next((self.by_name[name] for name in names if name in self.by_name), [])
        return runs[0] if len(runs) == 1 else self._nearest(runs, f"{source}/{file}")

    def _inside(self, own: str) -> list[str]:
        """The run name that is a whole part of the file's, as BSA1 is of BSA1_OMSSA, if only one is."""
        found = [name for name in self.by_name if re.search(rf"(^|[\W_]){re.escape(name)}($|[\W_])", own)]
        longest = max(found, key=len, default="")
        return [longest] if found and all(name in longest for name in found) else []

    def _nearest(self, runs: list[str], hints: str) -> str | None:
        """Among runs with one file name, the one whose folders the hints share most; None if that is a tie."""
        words = set(re.split(r"[/\\]", hints)) | {run_name(word) for word in re.split(r"[/\\]", hints)}
        shared = [len(words & {*self.paths[run].split("/"), run_name(self.paths[run])}) for run in runs]
        best = [run for run, count in zip(runs, shared) if count == max(shared)]
        return best[0] if len(best) == 1 else None


def _comparable(path: str) -> str:
    return as_in_a_table(run_name(path)).casefold()


def times_of(spectra: Sequence[str], native_ids: Sequence[str], seconds: np.ndarray) -> np.ndarray:
    """The times of `spectra`, given a run's ids and times in file order; NaN for one that is absent or ambiguous."""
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
