"""`mslib maldi`: the MALDIquant workflow (Gibb and Strimmer 2016), from spectra to a matrix of peak intensities."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mslib._warnings import collecting_warnings
from mslib.errors import InputError, UsageError
from mslib.io.calibrants import read_calibrants
from mslib.io.compounds import CompoundList
from mslib.io.config import read_config
from mslib.io.files import download, fs
from mslib.io.files.fs import PathLike, as_paths
from mslib.io.maldi import spots
from mslib.io.maldi.discover import SpectrumSource, find_sources
from mslib.io.maldi.tables import processed_range
from mslib.io.samples.pattern import by_run, with_pattern
from mslib.params.maldi import MaldiParams
from mslib.params.resolve import as_settings, resolve
from mslib.pipelines.dataframes.run_rows import MALDI_REQUIRED
from mslib.pipelines.dataframes.staging import stage_runs, stage_sheet
from mslib.pipelines.growth.parameters import refusal, require_same
from mslib.pipelines.growth.review import open_for_update
from mslib.pipelines.maldi.choice import Choice, Finding, choose_steps
from mslib.pipelines.maldi.growth.ledger import ledger_of_build
from mslib.pipelines.maldi.growth.update import Update, run_update
from mslib.pipelines.maldi.inventory import Inventory, with_version
from mslib.pipelines.maldi.reference import open_maldi, saved_params, saved_settings
from mslib.pipelines.maldi.spectrum_qc import SpectrumSet, sheet_of
from mslib.pipelines.maldi.subset import shared_spots
from mslib.pipelines.maldi.survey import survey_all, survey_while_spark_starts
from mslib.pipelines.molecules.compound_list import given_list, stored_list
from mslib.pipelines.plan import Plan
from mslib.pipelines.runner import Job, run_job, stages_module
from mslib.pipelines.subset import subset_option
from mslib.results.result import Result
from mslib.results.store import MANIFEST, StoredResult
from mslib.spark.columns import is_frame
from mslib.spark.engine import Engine, as_engine

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from mslib.pipelines.dataframes.staging import Inputs, Sheet


@collecting_warnings()
def maldi(
    spark: SparkSession | None,
    inputs: Inputs | None,
    out: PathLike,
    *,
    samples: Sheet | None = None,
    subset: bool = False,
    compounds: Sheet | None = None,
    reference: Result | PathLike | None = None,
    calibrants: Sheet | Sequence[float] | None = None,
    add: bool = False,
    remove: PathLike | Iterable[PathLike] | None = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Result:
    """Turn MALDI or SELDI spectra into a matrix of peak intensities, with a column for each sample.

    Linear profiles get the steps of MALDIquant; reflector profiles and peak lists get defaults of their own.
    Executors read and process the spectra. The driver unpacks archives and holds a few numbers for each spectrum.
    An input that cannot be read is left out. It is named in the table `runs` and in `manifest["left_out"]`.

    Args:
        spark: Your SparkSession, which is left as it was. With None, a local one is started when it is needed.
        inputs: Files, folders, globs, zip or tar archives, or http(s) addresses of spectra.
            Or a Spark or pandas DataFrame of spectra, with the columns of `mslib.frames`. An update needs none.
        out: The folder or URI of the result.
        samples: A sample sheet with a column `run`. Runs with the same `sample` are replicates, and are averaged.
        subset: Whether to take only the runs that the sheet and the inputs share. Otherwise they must agree.
        compounds: A file or DataFrame of names with an m/z, or a formula and adduct, to report for each sample. Without
            it, the list of the result that is extended, or of the reference, is used.
        reference: An earlier result of this function. Each sample is then measured alone, against that result's
            parameters, reference peaks and features, and no other parameters can be given.
        calibrants: Known ions, to which the spectra are calibrated: a file or DataFrame with a column `mz` or
            `formula`, or bare m/z values. The result keeps them for `add` and `reference`.
        add: Bring the result in `out` up to date with the inputs, or start one. New and changed spectra are measured
            against its parameters, reference peaks and features. A spectrum is known by its content.
        remove: Runs to take out of the result in `out`, by name or file. It implies `add`.
        preset: The name of a set of parameters.
        config: A TOML file of parameters, which override the preset.
        settings: Single parameters, such as `{"peaks.snr": 3}`, which override the file.
        overwrite: Whether a different result in `out` may be replaced. Work that still applies is reused.

    Returns:
        A Result whose main tables are `peaks` (a row for each value), `consensus`, `spectra`, `mz_warps`,
        `reference_peaks`, `runs` and `samples`. `add` and `remove` add `updates`, and `compounds` adds
        `compounds` and `compound_list`. Its folder also holds matrix.tsv and report.html.

    Raises:
        UsageError: An argument, parameter or path is wrong.
        MslibError: The job failed. An earlier result in `out` is untouched.

    Example:
        >>> mslib.maldi(spark, "spectra", "result", samples="samples.csv").to_pandas("peaks")
    """
    engine, out = as_engine(spark), fs.absolute(out)
    trained = None if reference is None else open_maldi(reference)
    if trained and (preset or config or settings):
        raise UsageError("a reference result brings its own parameters, so none can be given with it")
    if trained and trained.root == out:
        raise UsageError(f"{out} is the reference result; choose another --out")
    removed, paths = as_paths(remove), [] if is_frame(inputs) else as_paths(inputs)
    add = add or bool(removed)
    earlier = open_for_update(out, ["maldi"], is_required=bool(removed)) if add else None
    stated = saved_settings(earlier) if earlier else None
    chosen = preset, read_config(config), settings
    params = resolve(MaldiParams, *chosen, stated)  # before a DataFrame is staged
    if earlier:
        own = resolve(MaldiParams, stored=stated)
        params = replace(params, spectra=replace(params.spectra, kind=params.spectra.kind or own.spectra.kind))
        require_same(earlier, params, may_differ=["matrix.write", "compounds."], had=as_settings(own))
        _require_its_reference(earlier, trained)
    sheet, passed_over = stage_sheet(samples, out), list[str]()
    if is_frame(inputs):
        sources = [SpectrumSource(it.path, (it.size, it.modified_ns)) for it in stage_runs(inputs, out, MALDI_REQUIRED)]
    else:
        with _head_start(engine, out):
            sources = find_sources(paths, passed_over, sheet) if paths or not earlier else []
    markers, digest = _list_of_compounds(compounds, earlier or trained)
    sources, lists = _without_lists(sources, passed_over, [compounds, calibrants], earlier or trained)
    done = _steps_done(sources)
    if trained and done:
        raise UsageError("a reference result takes raw spectra, and these have been processed")
    choice = Choice(*chosen, done)
    if earlier:
        _require_its_state(earlier, sources, done)
    elif trained:
        params = saved_params(trained)
    else:  # until they have been seen, the spectra are taken to be those of the result that is there
        params = choice.suited_to(Finding.stored_in(StoredResult.find(out)) or Finding())
    urls = {source.path: download.version_of(source.path) for source in sources if download.is_url(source.path)}
    files = [source for source in sources if source.path not in urls]
    options = {
        "samples": sheet,
        **_calibrants_option(calibrants, earlier or trained),
        **subset_option(subset, sheet),
        **({"compounds": digest} if markers else {}),
        **({"lists": lists} if lists else {}),
        "urls": [[download.public_url(url), *version] for url, version in urls.items()],
        "reference": trained.manifest["fingerprint"] if trained else None,
        **{name: True for name, is_so in (("add", add), ("processed", done)) if is_so},
    }
    if earlier:
        options |= {name: it for name, it in earlier.manifest["options"].items() if name in ("reference", "processed")}
    read = [path for source in files for path in (source.path, *source.companions)] + as_paths(sheet)
    could_extend = () if trained else ["maldi"]  # `classify --model` comes this way, and has no --add
    plan = Plan("maldi", out, params, read, options, overwrite, extends=add, could_extend=could_extend)
    inventory = Inventory([with_version(url, version) for url, version in urls.items()] + files, passed_over)
    if add:
        return run_job(
            engine, plan, partial(run_update, Update(inventory, earlier, trained, choice, paths, removed, markers))
        )
    return run_job(engine, plan, partial(_stages, inventory, trained, choice, markers))


def _head_start(engine: Engine, out: str) -> AbstractContextManager[object]:
    """Where there is a result, there may be nothing for Spark to do."""
    return nullcontext() if fs.exists(fs.join(out, MANIFEST)) else engine.starting_ahead(stages_module("maldi"))


def _list_of_compounds(given: Sheet | None, first: StoredResult | None) -> tuple[CompoundList | None, str | None]:
    """The list that is given or else inherited, and its digest."""
    if listed := given_list(given):
        return listed, listed.digest
    return (stored_list([first]), first.manifest["options"].get("compounds")) if first else (None, None)


def _without_lists(
    sources: Sequence[SpectrumSource], passed_over: list[str], given: Sequence[object], first: StoredResult | None
) -> tuple[list[SpectrumSource], list[list[Any]]]:
    """Calibrants, markers or an earlier sheet may lie among the spectra, and look like a peak list.

    Also returns the names and sizes by which later jobs, which are not given these files, know them.
    """
    had = first.manifest["options"] if first else {}
    paths = {fs.absolute(it) for it in (*given, had.get("samples")) if isinstance(it, str | os.PathLike)}
    passed_over[:] = [it for it in passed_over if it not in paths]

    def mark(source: SpectrumSource) -> tuple[Any, ...]:
        return fs.name(source.path), *source.stamp[:1]

    inherited = set(map(tuple, had.get("lists", ())))
    spectra = [it for it in sources if it.path not in paths and mark(it) not in inherited]
    return spectra, sorted(map(list, inherited | {mark(it) for it in sources if it.path in paths}))


def _require_its_reference(earlier: StoredResult, trained: StoredResult | None) -> None:
    """The reference result may have grown meanwhile, which changes none of its m/z values."""
    for table in ("consensus", "reference_peaks"):
        if trained and not trained.read(table, ["mz"]).equals(earlier.read(table, ["mz"])):
            raise refusal(earlier, f"with other features than those of --reference {trained.root}")


def _calibrants_option(calibrants: object, stored: StoredResult | None) -> dict[str, list[float]]:
    had = stored.manifest["options"].get("calibrants") if stored else None
    listed = had if calibrants is None else read_calibrants(calibrants)
    if stored and listed != had:
        raise refusal(stored, "with other --calibrants" if had else "without --calibrants")
    return {"calibrants": listed} if listed else {}


def _require_its_state(earlier: StoredResult, sources: Sequence[SpectrumSource], done: Mapping[str, Any]) -> None:
    stated = earlier.manifest["parameters"]
    if any(stated[key] != "none" for key in done if key.endswith(".method")):
        raise UsageError(f"{earlier.root} takes raw spectra, and these have been processed")
    if sources and not done and earlier.manifest["options"].get("processed"):
        raise UsageError(f"{earlier.root} takes the rows of frames.process_spectra, and these spectra are raw")


def _steps_done(sources: Sequence[SpectrumSource]) -> dict[str, Any]:
    """The defaults for the rows of `frames.process_spectra`, which must not be processed twice."""
    ranges = [_processed_range(source.path) for source in sources]
    known = [it for it in ranges if it]
    if not known:
        return {}
    if len(known) < len(ranges):
        raise UsageError("some of the inputs are processed spectra, and others are raw; give them in one state")
    low, high = zip(*known)
    ends = {"trim.mz_min": np.fmax.reduce(low), "trim.mz_max": np.fmin.reduce(high)}
    trim = {key: float(end) for key, end in ends.items() if not np.isnan(end)}  # peak lists have none
    return trim | {f"{step}.method": "none" for step in ("transform", "smooth", "baseline", "scale")}


def _processed_range(path: str) -> tuple[float, float] | None:
    try:
        is_table = not download.is_url(path) and spots.is_table(path)
        return processed_range(path) if is_table else None
    except InputError:
        return None  # it is reported with the other inputs that cannot be read


def _stages(
    inventory: Inventory, trained: StoredResult | None, choice: Choice, markers: CompoundList | None, job: Job
) -> None:
    with job.stage("list"):
        listed = inventory.open(job, inventory.sources)
        given, pattern = job.plan.options["samples"], job.plan.params.average.pattern
        if "subset" in job.plan.options:
            listed, sheet = shared_spots(job, inventory, listed)
        else:
            sheet = sheet_of(by_run(given, [spot.run for spot in listed], pattern), listed)
        sheet = with_pattern(sheet, pattern, given, must_match=not trained)
        spectra = SpectrumSet(job, listed, sheet)
        if not trained:
            spectra.check_labels(job.plan.params)
        else:
            spectra.standard = trained.read("spectra")
    with job.stage("check"):
        surveys = survey_while_spark_starts(job, listed)
    job.start_spark()
    from mslib.pipelines.maldi.stages import run_stages  # loads numba; see "Start-up" in docs/architecture.md

    with job.stage("check"):
        spectra.take_survey(surveys := survey_all(job, listed, begun=surveys))
    if not trained:
        choose_steps(choice, spectra)
    run_stages(job, spectra, trained, markers)
    entries = (inventory.entry(spot, facts) for spot, facts in zip(listed, surveys))
    job.recorded["ledger"] = ledger_of_build(entries, spectra.failed).as_json()
