"""The stages of `mslib maldi --add` and `--remove`, as the driver orders them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from mslib._wording import counted, some
from mslib.errors import MslibError
from mslib.io.compounds import CompoundList
from mslib.io.maldi.spots import EMPTY_PIXEL, Spot
from mslib.params.maldi import MaldiParams
from mslib.params.resolve import as_settings, resolve
from mslib.pipelines.growth.changes import Changes
from mslib.pipelines.growth.ledger import FAILED, USED
from mslib.pipelines.growth.review import require_unchanged
from mslib.pipelines.growth.sheet import relabelled
from mslib.pipelines.maldi.choice import Choice, choose_steps
from mslib.pipelines.maldi.growth.intake import Intake
from mslib.pipelines.maldi.growth.ledger import ledger_of_build
from mslib.pipelines.maldi.growth.regrouping import Regrouping, regroup, sheet_after
from mslib.pipelines.maldi.images import on_empty_pixels
from mslib.pipelines.maldi.inventory import Inventory
from mslib.pipelines.maldi.reference import FIXED_TABLES, saved_settings
from mslib.pipelines.maldi.spectrum_qc import SpectrumSet
from mslib.pipelines.maldi.survey import Facts
from mslib.pipelines.runner import REPORT, Job, NothingChanged
from mslib.results.matrix_tsv import MATRIX
from mslib.results.store import StoredResult

if TYPE_CHECKING:
    from mslib.pipelines.maldi.growth.addition import Addition

_MENDABLE = (MATRIX, REPORT, "example_spectra/", "compounds/", "compound_list/")


class Update(NamedTuple):
    inventory: Inventory
    earlier: StoredResult | None
    trained: StoredResult | None  # the reference of a result that has yet to be started
    choice: Choice
    named: Sequence[str]
    remove: Sequence[str]
    compounds: CompoundList | None


class _Outcome(NamedTuple):
    changes: Changes
    sheet: pd.DataFrame
    regrouping: Regrouping
    addition: Addition | None


def run_update(update: Update, job: Job) -> None:
    earlier = update.earlier
    require_unchanged(job, earlier)
    damaged = _mendable_damage(earlier) if earlier else []
    with job.stage("list"):
        intake = Intake(job, update.inventory, earlier, update.named, update.remove)
    if earlier is None:
        _start(job, intake, update.trained, update.choice, update.compounds)
        return
    before = earlier.read("samples")
    changes, sheet, regrouping, addition = outcome = _measure(job, intake, earlier, before)
    labelled = relabelled(before, sheet)
    job.changes_values = bool(changes.changes_values or labelled or set(damaged) & earlier.files_of_analyses())
    is_same = changes.after.as_json() == earlier.manifest.get("ledger") and not (job.changes_values or damaged)
    is_searched_again = bool(update.compounds) and _asks_for_a_new_search(job, earlier, damaged)
    if is_same and not is_searched_again and job.plan.params == resolve(MaldiParams, stored=saved_settings(earlier)):
        raise NothingChanged
    from mslib.pipelines.maldi.growth.tables import write_tables

    changes.summarise(job, EMPTY_PIXEL)
    job.summary += on_empty_pixels(it.cause for it in changes.unread if it.state == FAILED)
    if labelled:
        job.summary.append(f"Changed the labels of {counted(len(labelled), 'run')}: {some(labelled)}.")
    if again := sorted(regrouping.outdated.intersection(regrouping.measured["sample"])):
        job.summary.append(f"Measured {counted(len(again), 'sample')} again: {some(again)}.")
    if damaged:
        job.summary.append(f"Replaced or dropped what was damaged: {some(damaged)}.")
    with job.stage("write"):
        write_tables(job, earlier, changes, sheet, regrouping, addition, damaged)
    if addition:
        addition.summarise(job, earlier)
    job.estimated |= earlier.manifest["estimated"]
    if update.compounds:
        from mslib.pipelines.maldi.growth.markers import update_markers

        with job.stage("compounds"):
            others = _measure_others(job, intake, earlier, outcome) if is_searched_again else None
            measured = [it for it in (others, addition) if it]
            update_markers(job, earlier, update.compounds, regrouping, measured, is_searched_again)
    changes.record(job, earlier, {"relabelled": labelled})


def _asks_for_a_new_search(job: Job, earlier: StoredResult, damaged: Sequence[str]) -> bool:
    key = "compounds.mz_tolerance"
    return (
        job.plan.options["compounds"] != earlier.manifest["options"].get("compounds")
        or as_settings(job.plan.params)[key] != earlier.manifest["parameters"].get(key)
        or any(name.startswith("compounds/") for name in damaged)
    )


def _measure_others(job: Job, intake: Intake, earlier: StoredResult, outcome: _Outcome) -> Addition | None:
    """The samples that the update leaves as they are. The result keeps only those of their peaks that are features."""
    from mslib.pipelines.maldi.growth.addition import Unusable, measure_addition

    changes, sheet, regrouping, _ = outcome
    usable = sheet[[changes.after.runs[run].state == USED for run in sheet["run"]]]
    if (rows := usable[~usable["run"].isin(regrouping.measured["run"])]).empty:
        return None
    found = _replicates(intake, changes, rows, "the compounds have to be sought in {} too")
    try:
        return measure_addition(job, earlier, found, rows, changes)
    except Unusable as error:
        raise _refusal(changes, error.causes) from None


def _mendable_damage(stored: StoredResult) -> list[str]:
    """Lost values are not measured again: alone against the features, a sample may not get the ones that it had."""
    damaged, dispensable = stored.damaged_files(), stored.files_of_analyses()
    if lost := [name for name in damaged if not name.startswith(_MENDABLE) and name not in dispensable]:
        advice = "build a new result from all the spectra in another --out"
        if not any(name.startswith(("consensus/", *FIXED_TABLES)) for name in lost):
            advice += f", where --reference {stored.root} keeps the feature ids"
        raise MslibError(f"{stored.root} is damaged in {some(lost)}. Restore that from a backup, or {advice}.")
    return damaged


def _start(
    job: Job, intake: Intake, trained: StoredResult | None, choice: Choice, compounds: CompoundList | None
) -> None:
    """The first night: a build, in which a copy of a spectrum is not a run."""
    changes = intake.changes()
    pattern = job.plan.params.average.pattern
    sheet = sheet_after(None, job.plan.options["samples"], changes, intake.listed(changes), pattern, not trained)
    found = intake.spectra([changes.after.runs[run] for run in sheet["run"]])
    spectra = SpectrumSet(job, [spot for spot, _ in found.values()], sheet)
    spectra.take_survey(facts for _, facts in found.values())
    if not trained:
        choose_steps(choice, spectra)
        spectra.check_labels(job.plan.params)
    job.start_spark()
    from mslib.pipelines.maldi.stages import run_stages  # loads numba; see "Start-up" in docs/architecture.md

    run_stages(job, spectra, trained, compounds)
    changes = Changes(changes.before, ledger_of_build(changes.after.entries, spectra.failed))
    job.left_out.clear()  # the changes name them too
    changes.summarise(job, EMPTY_PIXEL)
    changes.record(job, None, {})


def _measure(job: Job, intake: Intake, earlier: StoredResult, before: pd.DataFrame) -> _Outcome:
    """A spectrum may prove useless only while it is processed. The update is then planned again without it."""
    causes, pattern = dict[str, str](), job.plan.params.average.pattern
    while True:
        changes = intake.changes(causes)
        sheet = sheet_after(before, job.plan.options["samples"], changes, intake.listed(changes), pattern)
        regrouping = regroup(before, sheet, changes)
        if regrouping.measured.empty:
            return _Outcome(changes, sheet, regrouping, None)
        from mslib.pipelines.maldi.growth.addition import Unusable, measure_addition  # loads numba

        entries, rows = changes.after.runs, regrouping.measured
        try:
            why = "the replicates of {} have changed, so they have to be averaged again"
            addition = measure_addition(job, earlier, _replicates(intake, changes, rows, why), rows, changes)
            return _Outcome(changes, sheet, regrouping, addition)
        except Unusable as error:
            new = {
                run: cause for run, cause in error.causes.items() if run in changes.read and intake.is_new(entries[run])
            }
            if not new:
                raise _refusal(changes, error.causes) from None
            causes |= {entries[run].path: cause for run, cause in new.items()}


def _refusal(changes: Changes, causes: dict[str, str]) -> MslibError:
    run, cause = next(iter(causes.items()))
    return MslibError(f"{changes.after.runs[run].path}: {cause}. Nothing was changed; --remove {run} takes it out.")


def _replicates(intake: Intake, changes: Changes, rows: pd.DataFrame, why: str) -> list[tuple[Spot, Facts]]:
    """`why` they are needed has a place for the samples' names."""
    entries = [changes.after.runs[run] for run in rows["run"]]
    found = intake.spectra(entries)
    if lost := [(entry, sample) for entry, sample in zip(entries, rows["sample"]) if entry.run not in found]:
        samples, paths = some(sorted({f"'{sample}'" for _, sample in lost})), some((it.path for it, _ in lost), 3)
        raise MslibError(
            f"{why.format(samples)}, but these files are gone "
            f"or no longer hold their spectra: {paths}. Nothing was changed. Give them among the inputs, wherever they "
            f"are now, or take their runs out with --remove {some((it.run for it, _ in lost), 3).replace(',', '')}."
        )
    return list(found.values())
