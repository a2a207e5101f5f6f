"""Chooses each file's filter and runs on the driver, and applies them to its batches in tasks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.errors import InputError
from mslib.io.files import fs, names
from mslib.io.files.discover import InputFile, is_raw_run
from mslib.io.ids.fdr import Evidence, Rule, choose_rule, q_values_of, scores_of, trusted
from mslib.io.ids.run_lookup import RunFinder, times_of
from mslib.io.raw.runs import has_faims, list_spectra, raw_format
from mslib.params.ids import IdsParams
from mslib.pipelines.ids.read import Batch, read_batches
from mslib.pipelines.placement import fits_driver
from mslib.results.store import Draft, read_frame, write_frame
from mslib.spark.engine import Engine

COLUMNS = ["run", "spectrum", "rt", "mz", "charge", "sequence", "peptidoform", "proteins", "shared"]
COLUMNS += ["probability", "q_value", "faims_cv"]
MATCHES_IN_A_TASK = 100_000


class Selected(NamedTuple):
    """The trusted matches of a file that belong to the runs."""

    paths: list[str]  # of frames with COLUMNS
    kept: int
    offered: int  # before the filter
    rule: str
    warnings: list[str]
    runs: list[str]  # that the file describes
    has_strangers: bool  # it also describes runs that are not there


class _Choice(NamedTuple):
    path: str
    batches: list[Batch]
    rule: Rule
    run_of: dict[str, str | None]  # by source


class _Work(NamedTuple):
    batch: str
    rule: Rule
    run_of: dict[str, str | None]
    times: dict[str, str]  # the file of a run's scan times and voltages


def select_matches(
    engine: Engine, draft: Draft, files: Sequence[InputFile], runs: Mapping[str, str], params: IdsParams
) -> list[Selected | InputError]:
    """`runs` gives each run's file. A file that is of no use has an InputError."""
    finder, read = RunFinder(runs), read_batches(engine, draft, files, params.decoy_prefix)
    outcomes = [
        it if isinstance(it, InputError) else _choose(file.path, it, finder, params) for file, it in zip(files, read)
    ]
    choices = [it for it in outcomes if isinstance(it, _Choice)]
    offered = sum(batch.matches for it in choices for batch in it.batches)
    on_driver = fits_driver(offered, "matches handled")
    with_decoys = [it for it in choices if it.rule.needs_decoys]
    engine.map("Counting decoys", _store_q_values, with_decoys, on_driver=on_driver)
    times = _store_times(engine, draft, choices, runs)
    work = [_work(choice, batch, times) for choice in choices for batch in choice.batches]
    per_task = max(1, len(work) * MATCHES_IN_A_TASK // max(offered, 1))
    counted = engine.map("Filtering matches", _filter, work, per_task=per_task, on_driver=on_driver)
    counts = {it.batch: count for it, count in zip(work, counted)}
    return [it if isinstance(it, InputError) else _sum_up(it, counts) for it in outcomes]


def _choose(path: str, batches: list[Batch], finder: RunFinder, params: IdsParams) -> _Choice | InputError:
    if not (batches := [it for it in batches if it.matches]):
        return _Choice(path, [], Rule(""), {})
    sources = sorted(set().union(*(it.sources for it in batches)))
    run_of = {source: finder.find(source, path, is_only_source=len(sources) == 1) for source in sources}
    if not any(run_of.values()):
        said = f"it describes {_strangers(run_of)}" if any(sources) else "it names none, and is not named after one"
        return InputError(path, f"it matches no run, or several: {said}; the runs are {some(finder.paths)}")
    rule = choose_rule(Evidence.pooled(it.evidence for it in batches), params)
    if not rule.text:
        cause = "it has no probabilities, q-values, E-values or scored decoys, so its matches cannot be filtered"
        return InputError(path, f"{cause}; if they already are, use --set ids.trust_unscored=true")
    return _Choice(path, batches, rule, run_of)


def _strangers(run_of: Mapping[str, str | None]) -> str:
    return some([names.run_name(source) or "(unnamed)" for source, run in run_of.items() if run is None])


def _store_q_values(choice: _Choice) -> None:
    """The one step that holds something of every match of a file."""
    by, batches = choice.rule.by, choice.batches
    scores = (scores_of(read_frame(it.path, ["source", "spectrum", "decoy", by]), by) for it in batches)
    q_values = np.split(q_values_of(pd.concat(scores)), np.cumsum([it.matches for it in batches]))
    for batch, own in zip(batches, q_values):
        write_frame(f"{batch.path}.q", pd.DataFrame({"q_value": own}))


def _store_times(engine: Engine, draft: Draft, choices: Sequence[_Choice], runs: Mapping[str, str]) -> dict[str, str]:
    """Each run whose matches lack times or FAIMS voltages is read once, however many batches need it."""
    batches = [(it.run_of, batch) for it in choices for batch in it.batches]
    needed = {run_of[source] for run_of, batch in batches for source in batch.timeless_sources}
    unsure = {run_of[source] for run_of, batch in batches for source in batch.sources_without_voltage} - needed
    raw = [run for run, path in runs.items() if run in unsure and is_raw_run(path)]
    needed.update(compress(raw, fs.each(has_faims, [runs[run] for run in raw])))
    paths = {run: draft.scratch(f"scan-times-{number}") for number, run in enumerate(runs) if run in needed}
    items = [(runs[run], path) for run, path in paths.items()]
    found = engine.map("Reading scan times", _store_times_of, items, on_driver=fits_driver(len(items), "runs timed"))
    return {run: path for (run, path), has_times in zip(paths.items(), found) if has_times}


def _store_times_of(paths: tuple[str, str]) -> bool:
    try:
        if not raw_format(paths[0]):
            return False
        native_ids, seconds, voltages = list_spectra(paths[0])
    except InputError:
        return False  # the run's own failure is reported with the run
    scans = {"native_id": pd.Series(native_ids, dtype=object), "rt": seconds, "faims_cv": voltages}
    write_frame(paths[1], pd.DataFrame(scans))
    return True


def _work(choice: _Choice, batch: Batch, times: Mapping[str, str]) -> _Work:
    run_of = {source: choice.run_of[source] for source in batch.sources}
    return _Work(batch.path, choice.rule, run_of, {run: times[run] for run in run_of.values() if run and run in times})


def _filter(work: _Work) -> Counter[str]:
    matches = read_frame(work.batch)
    if work.rule.needs_decoys:
        matches["q_value"] = read_frame(f"{work.batch}.q")["q_value"]
    matches = matches.assign(run=matches["source"].map(work.run_of).astype(object)).dropna(subset="run")
    rejected = trusted(matches[matches["rejected"]].assign(rejected=False), work.rule)
    matches, with_faims = trusted(matches, work.rule).copy(), []
    for run, rows in matches[matches["run"].isin(work.times)].groupby("run"):
        scans = read_frame(work.times[run])
        with_faims += [run] if scans["faims_cv"].notna().any() else []
        for name in ("rt", "faims_cv"):
            if len(lacking := rows[rows["has_scan"] & rows[name].isna()]) and scans[name].notna().any():
                found = times_of(lacking["spectrum"].tolist(), scans["native_id"].tolist(), scans[name].to_numpy())
                matches.loc[lacking.index, name] = found
    has_mz = matches["mz"].notna()
    write_frame(f"{work.batch}.kept", matches.loc[has_mz, COLUMNS])
    kinds = {
        "kept": has_mz,
        "massless": ~has_mz,
        "timeless": matches["rt"].isna(),
        "measured": matches["measured"] & has_mz,
        "bare_cysteine": matches["bare_cysteine"],
        "no_voltage": matches["faims_cv"].isna() & matches["run"].isin(with_faims),
    }
    return Counter({kind: int(which.sum()) for kind, which in kinds.items()} | {"rejected": len(rejected)})


def _sum_up(choice: _Choice, counts: Mapping[str, Counter[str]]) -> Selected:
    if not choice.batches:
        return Selected([], 0, 0, "", [f"{choice.path} holds no matches."], [], False)
    count = sum((counts[it.path] for it in choice.batches), Counter[str]())
    rule, strangers = choice.rule, _strangers(choice.run_of)
    notes = [
        (strangers, f"also describes runs that are not among the inputs: {strangers}"),
        (
            not rule.has_error_rate,
            f"has no probabilities, q-values or decoys, so its error rate is unknown ({rule.text})",
        ),
        (not count["kept"] + count["massless"] + count["rejected"], f"has no match with {rule.text}"),
        (
            count["rejected"] > count["kept"],
            f"itself rejects, or leaves ambiguous, {count['rejected']} matches with {rule.text}; they are not used",
        ),
        (
            count["no_voltage"],
            f"gives no FAIMS voltage for {count['no_voltage']} matches, and their scans are not found in the run, so "
            "they may name a feature of another voltage",
        ),
        (
            count["bare_cysteine"],
            f"has {count['bare_cysteine']} matches with an unmodified cysteine, and no masses. If the search had a "
            "fixed modification that the table does not show, they fit no feature",
        ),
        (count["timeless"], f"gives no time for {count['timeless']} matches, and their scans are not found in the run"),
        (count["measured"], f"has {count['measured']} peptides of unknown mass, for which the precursor's m/z is used"),
        (count["massless"], f"gives neither mass nor m/z for {count['massless']} matches"),
    ]
    paths = [f"{it.path}.kept" for it in choice.batches if counts[it.path]["kept"]]
    offered = sum(it.matches for it in choice.batches)
    warnings = [f"{choice.path} {text}." for due, text in notes if due]
    runs = sorted({run for run in choice.run_of.values() if run})
    return Selected(paths, count["kept"], offered, rule.text, warnings, runs, bool(strangers))
