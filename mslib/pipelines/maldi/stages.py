"""The stages of `mslib maldi`, as the driver orders them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
import pandas as pd

from mslib._wording import counted
from mslib.align.mz.binning import Bins
from mslib.align.mz.scale import Scale
from mslib.errors import UsageError
from mslib.io.compounds import CompoundList
from mslib.params.base import Tolerance
from mslib.params.maldi import MaldiParams, TrimParams
from mslib.pipelines.maldi import alignment, images, peak_lists, spill, tasks
from mslib.pipelines.maldi.bayes import detect_peaks
from mslib.pipelines.maldi.binning import (
    Binning,
    PeakFile,
    find_bins,
    range_of_fixed_bins,
    write_cells,
    write_peak_matrix,
)
from mslib.pipelines.maldi.choice import compare_kinds
from mslib.pipelines.maldi.examples import write_examples
from mslib.pipelines.maldi.markers import report_markers
from mslib.pipelines.maldi.recipe import Recipe, saved_recipe
from mslib.pipelines.maldi.spectrum_qc import MOST_IN_A_TASK, SpectrumSet, batch_size
from mslib.pipelines.maldi.tasks import Batch, Measured
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import StoredResult, read_frame

PQN_POINTS = 25_000_000  # what one task may hold to take the median spectrum
_FEWEST_FOR_A_MEDIAN = 3  # spectra
# The share of the samples that must have a peak: within some group, or else of all. Both are empirical.
_MIN_FREQUENCY_IN_A_GROUP, _MIN_FREQUENCY_OVERALL = 0.5, 0.25
_MIN_FREQUENCY_OF_LISTED = 0.01  # up to 100 samples keep every peak, and the matrix of more stays bounded


def run_stages(job: Job, spectra: SpectrumSet, trained: StoredResult | None, compounds: CompoundList | None) -> None:
    """The spectra have been surveyed."""
    measured = measure(job, spectra, job.plan.params, trained)
    with job.stage("measure"):
        _write_values(job, spectra, measured)
        write_examples(job.draft, spectra, measured.recipe)
    spectra.write()
    if compounds:
        report_markers(job, compounds, spectra, measured, trained)


def measure(job: Job, spectra: SpectrumSet, params: MaldiParams, trained: StoredResult | None) -> Measured:
    with job.stage("check"):
        if trained:
            compare_kinds(spectra, trained)
        recipe = _settle_recipe(job, spectra, params, trained)
    with job.stage("detect"):
        batches, first_peaks, first_runs = _detect(job, spectra, recipe)
    with job.stage("align"):
        failed = alignment.leave_out_failed(job, spectra, params, batches)
        reference: Bins | np.ndarray
        if trained:
            reference, scale = alignment.saved_references(job, trained)
        else:
            unsound = {*spectra.failed, *spectra.noise, *failed}
            sound = {run: run not in unsound for run in first_runs}
            reference, scale = alignment.find_references(job, params, batches, first_peaks, sound)
        recipe = replace(recipe, left_out=failed, is_calibrated=len(scale.calibrants) > 0)
        sample_peaks = _align(job, spectra, recipe, reference, scale, batches)
        recipe = replace(recipe, left_out=frozenset(it for it in spectra.usable() if not spectra.facts[it]["averaged"]))
    if params.peaks.method == "bayes":
        with job.stage("bayes"):
            batches, sample_peaks = detect_peaks(job, spectra, recipe, batches)
    with job.stage("bin"):
        features = trained.read("consensus") if trained else None
        bins = _features(job, spectra, recipe, sample_peaks) if features is None else features["mz"].to_numpy()
    with job.stage("measure"):
        work = partial(tasks.measure_batch, recipe, bins, job.draft)
        cells = job.engine.map("Measuring", work, batches, per_task=_batches_in_a_task(job, spectra))
    return Measured(recipe, batches, sample_peaks, tasks.centres(bins), cells)


def _batches_in_a_task(job: Job, spectra: SpectrumSet) -> int:
    """The batches follow from the study alone, so that the result does. Few cores take several at a time."""
    size = batch_size(len(spectra.spots))
    return max(1, min(job.engine.items_in_a_task(len(spectra.spots)), MOST_IN_A_TASK) // size)


def _settle_recipe(job: Job, spectra: SpectrumSet, params: MaldiParams, trained: StoredResult | None) -> Recipe:
    if params.takes_peak_lists:
        peak_lists.check_settings(spectra, params)
        recipe = Recipe(
            params, extent=saved_recipe(trained).span if trained else peak_lists.extent(spectra, params.trim)
        )
    else:
        spectra.check_profiles(params)
        recipe = Recipe(replace(params, trim=spectra.settle_range(params.trim)))
    if params.bin.method == "fixed" and not trained:
        span = range_of_fixed_bins(params, *recipe.span)
        recipe = Recipe(params, extent=span) if recipe.extent else Recipe(replace(params, trim=TrimParams(*span)))
    job.estimated |= dict(zip(("trim.mz_min", "trim.mz_max"), recipe.span))
    if params.scale.method != "pqn":
        return recipe
    if trained:
        recipe = saved_recipe(trained)
    else:
        runs = spectra.usable()
        whole = [run for run in runs if run not in spectra.flags] or runs  # the first one lends its m/z axis
        count = int(min(len(runs), max(_FEWEST_FOR_A_MEDIAN, PQN_POINTS // spectra.column("points").max())))
        chosen = dict.fromkeys([whole[0], *(runs[i] for i in np.linspace(0, len(runs) - 1, count).round().astype(int))])
        spots = [spectra.spots[run] for run in chosen]
        (median,) = job.engine.map("Median spectrum", partial(tasks.median_spectrum, recipe), [spots])
        recipe = replace(recipe, pqn_reference=median)
    job.draft.write("pqn_reference", pd.DataFrame(dict(zip(("mz", "intensity"), recipe.pqn_reference or ()))))
    return recipe


def _detect(job: Job, spectra: SpectrumSet, recipe: Recipe) -> tuple[list[Batch], list[PeakFile], list[str]]:
    """The batches of usable samples, every spectrum's peaks, and those spectra in order."""
    groups = spectra.batches()
    items = [tuple(spot for sample in group for spot in sample.spots) for group in groups]
    spills = not recipe.params.takes_peak_lists and spill.has_room(job.draft, spectra.column("points").sum())
    detect = partial(tasks.detect_batch, recipe, job.draft if spills else None)
    outcomes = job.cache.map(
        "Finding peaks", detect, items, recipe.first_pass_key(), per_task=_batches_in_a_task(job, spectra)
    )
    for outcome in outcomes:
        if outcome.error:  # the file was readable a moment ago
            raise outcome.error
        for spot, facts in zip(outcome.item, outcome.summary["spectra"]):
            spectra.facts[spot.run] |= facts
    cause = (
        images.NO_PEAK_LEFT if recipe.params.takes_peak_lists else images.NO_SCALE.format(recipe.params.scale.method)
    )
    spectra.fail({run: cause for run in spectra.usable() if not spectra.facts[run]["scale"]})
    spectra.flag_outliers()
    left = {sample.number: sample for sample in spectra.samples()}
    batches, files = list[Batch](), list[PeakFile]()
    for group, outcome, first_owner in zip(groups, outcomes, accumulate(map(len, items), initial=0)):
        files.append(
            PeakFile(**outcome.summary["file"])._replace(path=f"{outcome.stem}.parquet", first_owner=first_owner)
        )
        if samples := [left[sample.number] for sample in group if sample.number in left]:
            batches.append(Batch(len(batches), samples, files[-1].path, [spot.run for spot in outcome.item]))
    return batches, files, [spot.run for item in items for spot in item]


def _align(
    job: Job, spectra: SpectrumSet, recipe: Recipe, reference: Bins | np.ndarray, scale: Scale, batches: list[Batch]
) -> list[PeakFile]:
    reads_spectra = not all(recipe.reuses_first_peaks(sample.spots) for batch in batches for sample in batch.samples)
    on_driver = not reads_spectra and fits_driver(len(spectra.spots), "spectra warped")
    aligned = job.engine.map(
        "Aligning",
        partial(tasks.align_batch, recipe, reference, scale, job.draft),
        batches,
        per_task=_batches_in_a_task(job, spectra),
        on_driver=on_driver,
    )
    for facts in (facts for batch in aligned for facts in batch.runs):
        spectra.facts[facts.pop("run")] |= facts
    count, is_aligned = len(tasks.centres(reference)), spectra.column("n_matched") > 0
    if count >= (alignment.FEW_REFERENCES if recipe.params.warp.guard else 1):
        spectra.flag_unmatched(count, recipe.left_out)
    alignment.summarise_calibration(job, spectra, scale)
    is_poor = count < alignment.FEW_REFERENCES and not (scale.is_used and is_aligned.all())
    if is_poor and recipe.params.warp.method != "none" and not spectra.is_addition:
        job.warnings.append(
            f"{recipe.params.warp.min_frequency:.0%} of the spectra share {count or 'no'} peak{'s' * (count != 1)}, so "
            f"they are {'poorly' if is_aligned.any() else 'not'} aligned. "
            "If they are of one kind, widen warp.tolerance, or lower warp.min_frequency."
        )
    return [batch.peaks for batch in aligned]


def _features(job: Job, spectra: SpectrumSet, recipe: Recipe, files: list[PeakFile]) -> Bins:
    params, fixed = recipe.params, recipe.fixed_bins()
    if fixed and not params.takes_peak_lists:
        _warn_of_narrow_bins(job, spectra, params.bin.width)
    if fixed and not params.filter.min_frequency:
        return fixed.bins
    column, share = spectra.group_column(params.filter), params.filter.min_frequency
    if share is None and params.takes_peak_lists:
        share = _MIN_FREQUENCY_OF_LISTED
    share = share if share is not None else _MIN_FREQUENCY_IN_A_GROUP if column else _MIN_FREQUENCY_OVERALL
    job.estimated |= {"filter.by": column or "none", "filter.min_frequency": share}
    groups, around = spectra.groups(column), None
    if params.bin.method == "reference":
        usable = [name for name, group in zip(spectra.sample_names, groups) if group >= 0]
        name = job.estimated["bin.reference"] = params.bin.reference or min(usable)
        if name not in usable:
            raise UsageError(f"bin.reference: the sample '{name}' has no usable spectrum")
        number = spectra.sample_names.index(name)
        own = pd.concat(read_frame(file.path).query(f"owner == {number}") for file in files)
        around = peak_lists.merged_mz(own, params) if "replicate" in own else own["mz"].to_numpy()
    tolerance = Tolerance(params.bin.width, "Da") if fixed else params.bin.tolerance
    binning = Binning(tolerance, share, groups, params.bin.method, around, fixed=fixed)
    is_auto = params.filter.min_frequency is None and params.bin.method in ("strict", "relaxed")
    if is_auto and (pixels := images.pixels_of(spectra.samples(), spectra.facts)):
        binning = replace(binning, pixels=pixels)
        job.summary.append(images.describe(spectra.spots.values()))
    return find_bins(job.engine, "Binning", files, binning)[0]


def _warn_of_narrow_bins(job: Job, spectra: SpectrumSet, width: float) -> None:
    step = np.median((spectra.column("mz_max") - spectra.column("mz_min")) / spectra.column("points"))
    if width < step:
        job.warnings.append(
            f"bin.width is below the {step:.2g} Da between the spectra's points, so many bins are empty."
        )


def _write_values(job: Job, spectra: SpectrumSet, measured: Measured) -> None:
    recipe, batches, _, mz, cells = measured
    detected, ends = write_cells(job.engine, job.draft, cells, len(mz), spectra.sample_names)
    consensus = pd.DataFrame(
        {"feature_id": np.arange(len(mz)), "mz": mz, "charge": 0, "rt": np.nan, "n_runs": detected}
    )
    job.draft.write("consensus", consensus)
    if recipe.params.matrix.write:
        write_peak_matrix(job, spectra.sample_names, consensus, ends)
    samples = sum(len(batch.samples) for batch in batches)
    job.summary.append(
        f"{counted(len(spectra.usable()), 'spectrum', 'spectra')} of {counted(samples, 'sample')} gave "
        f"{counted(len(mz), 'feature')} between m/z {recipe.span[0]:.1f} and {recipe.span[1]:.1f}."
    )
    if not len(mz):
        threshold = "bayes.probability" if recipe.params.peaks.method == "bayes" else "peaks.snr"
        advice = f"Lower filter.min_frequency or {threshold}."
        if recipe.params.takes_peak_lists:
            advice = "Lower filter.min_frequency, and set peaks.monoisotopic only for lists that have isotopes."
        job.warnings.append(f"No peak is frequent enough to be a feature. {advice}")
