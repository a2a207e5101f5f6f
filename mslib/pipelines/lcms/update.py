"""The stages of `mslib lcms --add`, `--remove` and `--backfill`."""

from __future__ import annotations

from functools import partial

import pandas as pd

from mslib._wording import some
from mslib.align.gap_fill import NOT_ATTEMPTED, REASONS
from mslib.align.link.warm_up import load_kernels
from mslib.errors import MslibError
from mslib.params.anchors import STANDARDS, parse_anchors
from mslib.pipelines.growth.changes import Changes
from mslib.pipelines.growth.ledger import FAILED, Ledger, as_it_is_now, exists
from mslib.pipelines.growth.parameters import refusal
from mslib.pipelines.growth.review import Review, require_unchanged
from mslib.pipelines.growth.sheet import relabelled, updated_sheet
from mslib.pipelines.ids.files import Searches, known_id_files, read_searches
from mslib.pipelines.ids.pool import gather_matches
from mslib.pipelines.lcms.damage import Damage, assess
from mslib.pipelines.lcms.detect import detect_runs, entry_of, identify_runs
from mslib.pipelines.lcms.gap_fill import RawRun
from mslib.pipelines.lcms.request import Request, UpdateRequest
from mslib.pipelines.lcms.stages import Read, build, cohort_of, gap_filling, tics_of, with_compounds
from mslib.pipelines.mastermap.existing import ExistingMap
from mslib.pipelines.mastermap.extend import Update, extend_mastermap
from mslib.pipelines.mastermap.tic import update_tics
from mslib.pipelines.molecules.envelopes import warn_of_mixed_areas
from mslib.pipelines.molecules.ms2_table import RESERVES, write_spectra
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job, NothingChanged
from mslib.pipelines.runs_table import RunRecord, notes_of, runs_table
from mslib.results.store import StoredResult

_FILTERS_NO_MATCH = ("ids.mz_tolerance", "ids.rt_tolerance")  # the other settings of `ids` act as a file is read


def run_update(request: Request, asked: UpdateRequest, job: Job) -> None:
    require_unchanged(job, asked.earlier)
    ledger = Ledger.of(asked.earlier)
    damage = assess(job, asked.earlier, ledger)
    intact = asked.earlier and asked.earlier.without(damage.files)
    stored = None if damage.is_total else asked.earlier  # the MasterMap that is extended
    job.estimated |= stored.manifest["estimated"] if stored else {}
    labels = intact.read("samples") if intact and "samples" in intact.tables else None

    changes, read = _read_what_is_new(job, request, asked, ledger, damage, labels)
    if stored:  # so far, only the runs that were read have been judged
        job.implausible[:] = [it.replace("This result is", "The new runs are", 1) for it in job.implausible]
    sheet, runs = updated_sheet(labels, asked.samples, changes.after), _runs(stored, changes, read)
    changes.summarise(job)
    if stored is None:
        job.require_some(len(read))
    searches = _searches(job, request, asked, changes, is_afresh=stored is None)
    backfilled = _backfilled(stored, changes, damage) if stored and asked.backfill else {}
    if stored and request.fill and request.params.fill.seed_decoy_rate:  # new matches may be seeds
        backfilled |= _earlier_raw(stored, changes, searches.renewed)
    is_new_list = bool(stored and _is_new_list(job, request, asked, stored))
    if stored and is_new_list:
        backfilled |= _earlier_raw(stored, changes, set(changes.after.runs))
    others = {
        "relabelled": [] if labels is None else relabelled(labels, sheet),
        "identified": searches.renewed,
        "backfilled": backfilled,
    }
    if stored:
        job.changes_values = any([changes.changes_values, *others.values(), asked.new_settings, damage.files])
        job.changes_values |= bool(searches.selected) or is_new_list
        job.changes_values |= request.fill != stored.manifest["options"].get("fill", False)
        is_as_listed = changes.after.as_json() == ledger.as_json() and searches.files == known_id_files(stored)
        if is_as_listed and not job.changes_values:
            raise NothingChanged
    changes.record(job, intact, others)

    kept = {run: run for run in changes.after.runs if run not in searches.renewed}
    selected = searches.selected if searches.files else None
    cohort = cohort_of(runs, sheet, read, gather_matches(job, [ExistingMap(stored, kept)] if stored else [], selected))
    if stored is None:
        if asked.earlier and "updates" in asked.earlier.tables:
            job.recorded["next_feature_id"] = asked.earlier.manifest.get("next_feature_id", 0)
        build(job, request, cohort, read)
        return
    update = Update(stored, changes.removed, changes.replaced, damage.files, backfilled)
    update_tics(job, stored, tics_of(read), update.dropped)
    cohort = with_compounds(job, request, cohort, stored)
    extend_mastermap(job, cohort, update, request.params, gap_filling(job, request, cohort, read, backfilled))
    staying = {it: it for it in changes.after.runs if it not in update.dropped}
    lost_reserves = [it for it in damage.files if it.startswith(f"{RESERVES}/")]
    write_spectra(job, read, [ExistingMap(stored.without(lost_reserves), staying)])
    warn_of_mixed_areas(job, [stored.without(damage.files)])


def _is_new_list(job: Job, request: Request, asked: UpdateRequest, stored: StoredResult) -> bool:
    """Whether the earlier runs have to be searched for the listed compounds."""
    if not request.compounds:
        return False
    is_changed = job.plan.options["compounds"] != stored.manifest["options"].get("compounds")
    if is_changed and STANDARDS in (it.name for it in parse_anchors(request.params.normalize.anchors)):
        job.warnings.append("The earlier runs keep their normalisation, even if the new list has other standards.")
    return is_changed or any(key.startswith(("compounds.", "fill.")) for key in asked.new_settings)


def _read_what_is_new(
    job: Job, request: Request, asked: UpdateRequest, ledger: Ledger, damage: Damage, labels: pd.DataFrame | None
) -> tuple[Changes, Read]:
    remove, given = ledger.find_runs(asked.remove, job.plan.out), {file.path for file in request.files}
    # A run that goes is read for its digest if it has none, so that it is known if it turns up elsewhere.
    needed = [it for run, it in ledger.runs.items() if run in damage.runs or (run in remove and not it.modified_ns)]
    files = [*request.files, *(as_it_is_now(it.path, it.run) for it in needed if it.path not in given and exists(it))]
    with job.stage("review"):
        review = Review(asked.earlier, ledger, files, partial(identify_runs, job), asked.named, remove, damage.runs)
        updated_sheet(labels, asked.samples, review.changes().after)  # so that a wrong one is refused before the work
    on_driver = fits_driver(sum(it.size for it in review.wanted), "bytes of added runs read")
    if not on_driver:
        job.start_spark()
        job.engine.meanwhile(load_kernels)
    with job.stage("detect"):
        outcomes = detect_runs(job, review.wanted, request.params.detect, request.screen, request.params.ms2, on_driver)
    changes, by_path = review.changes(list(map(entry_of, outcomes))), {it.item.path: it for it in outcomes}
    if lost := sorted(damage.runs - remove - set(changes.replaced)):
        paths = some((ledger.runs[run].path for run in lost), 3)
        raise MslibError(
            f"{some(sorted(damage.files), 3)} in {job.plan.out} is damaged, and {paths} would be needed to mend it. "
            "Bring those files back, or restore the result from a backup, or take their runs out with --remove."
        )
    return changes, {run: by_path[changes.after.runs[run].path] for run in changes.read}


def _runs(stored: StoredResult | None, changes: Changes, read: Read) -> pd.DataFrame:
    entries = changes.after.runs
    records = [RunRecord(run, entries[run].path, None, notes_of(it)) for run, it in read.items()]
    records += [RunRecord(run, it.path, it.cause) for run, it in entries.items() if it.state == FAILED and it.cause]
    new = runs_table(records)
    if stored is None:
        return new
    before = stored.read("runs")
    before = before[before["run"].isin(entries) & ~before["run"].isin(new["run"])]
    before = before.assign(path=[entries[run].path for run in before["run"]])
    return pd.concat([it for it in (before, new) if len(it)], ignore_index=True)


def _searches(job: Job, request: Request, asked: UpdateRequest, changes: Changes, is_afresh: bool) -> Searches:
    """A new filter needs every file again, and so does a result that is built again."""
    known, files, earlier = known_id_files(asked.earlier), list(request.id_files), asked.earlier
    filters = [key for key in asked.new_settings if key.startswith("ids.") and key not in _FILTERS_NO_MATCH]
    if is_afresh or filters:
        given = {file.path for file in files}
        files += [as_it_is_now(it.path) for it in known if it.path not in given and is_afresh]
        known = [it._replace(is_read=False) for it in known]
    paths = {run: it.path for run, it in changes.after.runs.items()}
    searches = read_searches(job, files, paths, request.params.ids, known, changes.added)
    if filters and earlier and (_runs_in(earlier, "identifications") & set(paths)) - searches.renewed:
        raise refusal(earlier, f"with another {filters[0]}, from search results that are not all among --ids")
    return searches


def _backfilled(stored: StoredResult, changes: Changes, damage: Damage) -> dict[str, RawRun]:
    """The earlier raw runs that may lack a feature that was never sought in them."""
    runs = set(changes.after.runs)
    if not changes.read and stored.manifest["options"].get("fill") and "gaps" in stored.tables and not damage.files:
        gaps = (part[part["reason"] == REASONS[NOT_ATTEMPTED]] for part in stored.parts("gaps", ["run", "reason"]))
        runs &= {run for part in gaps for run in part["run"].unique()}
    return _earlier_raw(stored, changes, runs)


def _earlier_raw(stored: StoredResult, changes: Changes, runs: set[str]) -> dict[str, RawRun]:
    wanted = runs - {*changes.read, *changes.removed}
    raw = wanted and wanted & _runs_in(stored, "ion_currents")
    return {run: RawRun(it.path, it.digest, None) for run, it in changes.after.runs.items() if run in raw}


def _runs_in(stored: StoredResult, table: str) -> set[str]:
    parts = stored.parts(table, ["run"]) if table in stored.tables else ()
    return {run for part in parts for run in part["run"].unique()}
