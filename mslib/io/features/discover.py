"""From the paths that a user names to the runs of an LC-MS study: raw files and feature lists."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache, partial

from mslib._warnings import warn
from mslib._wording import some
from mslib.errors import InputError
from mslib.io.features.feature_lists import XML_EXTENSIONS, Sniffed, run_names, sniff
from mslib.io.features.repeats import repeating_lists, run_of_list
from mslib.io.files import fs, names
from mslib.io.files.discover import InputFile, find_inputs, is_raw_run
from mslib.io.files.parts import holder
from mslib.io.raw.tabular import table_format
from mslib.io.tables.sources import is_folder, is_from_a_dataframe


def is_run(path: str, sniffer: Callable[[str], Sniffed] = sniff) -> bool:
    """Whether a file in a folder is an input: a raw run or a feature list, but not a sample sheet or notes."""
    if is_raw_run(path) or names.extension(path) in XML_EXTENSIONS:
        return True
    try:
        return (_may_be_a_table(path) or names.extension(path) == ".xml") and sniffer(path).holds_features
    except (InputError, OSError):  # a lost run must not go unreported, but a note need not be readable
        return names.extension(path) in (".csv", ".tsv", ".parquet") or is_folder(path)


def find_runs(patterns: Sequence[str], *, besides: Sequence[str | None] = ()) -> list[InputFile]:
    """The runs for `lcms` and `pda`. `besides` are the job's other files, such as its sample sheet."""
    others = {fs.absolute(path) for path in besides if path}
    named = {fs.absolute(pattern) for pattern in patterns}
    incomplete: set[str] = set()

    @cache
    def sniffer(path: str) -> Sniffed:
        sniffed = sniff(path)
        incomplete.update([path] if sniffed.lacks_a_column else [])
        return sniffed

    held = cache(partial(_runs_held, sniffer=sniffer))

    def wanted(paths: list[str]) -> list[str]:
        repeats = set(repeating_lists([path for path in paths if not is_raw_run(path)], held))
        paths = [path for path in paths if path in named or path not in repeats]
        paths = [path for path in paths if path not in others] or paths
        raw = {names.run_name(path) for path in paths if is_raw_run(path)}
        lists = [path for path in paths if raw and not is_raw_run(path) and path not in named]
        # What another tool made of the raw runs beside it would count them twice.
        derived = [path for path in lists if not raw.isdisjoint(_names_for(path, held(path)))]
        _passed_over("feature lists of the raw runs", derived)
        _passed_over("lists that repeat the runs of another in their folder", sorted(repeats - named - others))
        if twice := repeats.intersection(paths):
            shown = some(map(fs.name, sorted(twice)), 3)
            warn(f"The runs of {shown} seem to be in another list too, and count twice. Name only one of the two.")
        return sorted(set(paths) - set(derived))

    files = find_inputs(patterns, partial(is_run, sniffer=sniffer), narrow=wanted)
    _passed_over("tables that have m/z but no column for time or intensity", sorted(incomplete - others - named))
    return _divided_into_runs(files, held)


def find_raw_runs(patterns: Sequence[str]) -> list[InputFile]:
    """The runs for `screen`, which has no use for feature lists."""
    files = find_inputs(patterns, lambda path: is_raw_run(path) or (_may_be_a_table(path) and bool(table_format(path))))
    return _divided_into_runs(files, cache(partial(_runs_held, sniffer=sniff)))


def _names_for(path: str, held: list[str]) -> list[str]:
    return [run_of_list(path), *map(names.run_name, [path, *held])]


def sole_run(path: str) -> str | None:
    """The name that a list of one run has for it. The run itself is named after the file."""
    held = _runs_held(path, sniff) if not is_raw_run(path) and holder(path) == path else []
    return held[0] if len(held) == 1 else None


def _may_be_a_table(path: str) -> bool:
    return names.extension(path) in names.TABLES or is_folder(path)


def _divided_into_runs(files: Sequence[InputFile], held: Callable[[str], list[str]]) -> list[InputFile]:
    divided = {file.path for file in files if _is_divided(file.path, held(file.path))}
    whole = [file for file in files if file.path not in divided]
    parts = [(file, run) for file in files if file.path in divided for run in held(file.path)]
    uses = Counter([file.run for file in whole] + [run for _, run in parts])
    for file, run in parts:
        name = run if run and uses[run] == 1 else f"{file.run}/{run}"
        whole.append(file._replace(run=name, path=f"{file.path}#{run}"))
    return sorted(whole)


def _is_divided(path: str, runs: list[str]) -> bool:
    """Whether a table's runs have the names that it gives them. A text file of one run is named as any file is."""
    return len(runs) > 1 or (any(runs) and is_from_a_dataframe(path))


def _passed_over(what: str, paths: list[str]) -> None:
    if paths:
        warn(f"Passed over {what}: {some(map(fs.name, paths), 3)}.")


def _runs_held(path: str, sniffer: Callable[[str], Sniffed]) -> list[str]:
    """The names that a feature list gives its runs."""
    try:
        return run_names(path) if not is_raw_run(path) and sniffer(path).names_runs else []
    except (InputError, OSError):
        return []  # The task that reads it says why.
