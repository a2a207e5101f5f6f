"""The stage of `mslib maldi` that `peaks.method=bayes` puts in place of local maxima.

Executors learn each sample's priors from its whole range, work out the posterior by m/z block, and then put each
sample together again to set its threshold. The driver holds a few numbers for each sample.
"""

from __future__ import annotations

import io
from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib.errors import MslibError
from mslib.io.files import fs
from mslib.io.maldi.spots import read_spot
from mslib.params.bayes import BayesParams
from mslib.pipelines.maldi.binning import PeakFile, write_peaks
from mslib.pipelines.maldi.recipe import Recipe
from mslib.pipelines.maldi.spectrum_qc import Sample, SpectrumSet
from mslib.pipelines.maldi.tasks import Batch, matches_by_run, sample_peaks, sample_peaks_path
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, read_frame, write_frame
from mslib.spectrum import chain
from mslib.spectrum.bayes import detection
from mslib.spectrum.bayes.fit import fitted_curves
from mslib.spectrum.bayes.learning import learn
from mslib.spectrum.bayes.model import PeriodBlock
from mslib.spectrum.bayes.periods import FEWEST_POINTS, UnsuitableSpectrum

BLOCK_PERIODS = {"grid": 1000, "sampler": 250}  # isotope periods in a task; the sampler is far slower for each
FEW_SAMPLES = 8  # with more, the samples alone keep the cores busy, and the grid's blocks are not worth a pass
PLOTTED_SAMPLES, PLOTTED_REPLICATES = 3, 6  # their fitted curves are stored for the report
_UNCONVERGED = 1.1  # R-hat
_MOST_TASKS = 5000  # beyond it, several blocks share one
_EDGE_PERIODS, _UNSEARCHED_SHARE = 3, 100  # so many periods, and one in so many, may go unsearched without a warning


class _Task(NamedTuple):
    sample: Sample
    batch: int
    is_plotted: bool


class _Prepared(NamedTuple):
    blocks: int = 0
    runs: Sequence[str] = ()  # in the order of the block's replicates
    unsuitable: str | None = None
    has_local_maxima: bool = False  # in the place of a posterior


def detect_peaks(
    job: Job, spectra: SpectrumSet, recipe: Recipe, batches: list[Batch]
) -> tuple[list[Batch], list[PeakFile]]:
    """The batches without the samples that the model does not suit, and their peaks. Needs the table `mz_warps`."""
    params = recipe.params.bayes
    samples = [(sample, batch.number) for batch in batches for sample in batch.samples]
    tasks = [_Task(*pair, place < PLOTTED_SAMPLES) for place, pair in enumerate(samples)]
    by_block = params.estimator == "sampler" or len(tasks) <= FEW_SAMPLES
    work = partial(_prepare, recipe, job.draft, BLOCK_PERIODS[params.estimator] if by_block else None)
    prepared = dict(zip((task.sample.number for task in tasks), job.engine.map("Learning priors", work, tasks)))
    batches = _without_unsuitable(spectra, batches, prepared)
    if by_block:
        blocks = [(number, block) for number, it in prepared.items() for block in range(it.blocks)]
        job.engine.map(
            "Posteriors", partial(_infer, params, job.draft), blocks, per_task=1 + len(blocks) // _MOST_TASKS
        )
    plotted = {task.sample.number for task in tasks if task.is_plotted}
    items = [
        (batch, [(spectra.sample_names[it.number], prepared[it.number], it.number in plotted) for it in batch.samples])
        for batch in batches
    ]
    finished = job.engine.map(
        "Deciding",
        partial(_finish_batch, recipe, job.draft),
        items,
        on_driver=fits_driver(len(tasks), "samples thresholded"),
    )
    _summarise(job, recipe, pd.DataFrame([facts for _, batch in finished for facts in batch]))
    return batches, [file for file, _ in finished]


def _prepare(recipe: Recipe, draft: Draft, block_periods: int | None, task: _Task) -> _Prepared:
    """Learns a sample's priors, and stores its blocks; or, with no size for them, its posterior."""
    matches = matches_by_run(read_frame(draft.part_path("mz_warps", task.batch)))
    runs, replicates = [], []
    for spot, warp in recipe.replicates(task.sample.spots, matches):
        raw = chain.restored(*read_spot(spot), recipe.params)
        mz, intensity = chain.trim(*raw, *recipe.span)
        runs.append(spot.run)
        replicates.append((warp(mz), intensity / chain.correct(*raw, recipe.params, recipe.pqn_reference).scale))
    try:
        learnt = learn(replicates, recipe.params.bayes.period)
    except UnsuitableSpectrum as error:
        if recipe.params.bayes.unsuitable == "fail":
            return _Prepared(unsuitable=str(error))
        mz, height = sample_peaks(recipe, task.sample.spots, matches)
        _save(_maxima_path(draft, task.sample.number), mz=mz, height=height)
        return _Prepared(unsuitable=str(error), has_local_maxima=True)
    number, block, runs = task.sample.number, learnt.block, [runs[index] for index in learnt.used]
    if task.is_plotted:
        _save(draft.scratch(f"bayes-{number}.npz"), intensity=learnt.intensity, **block._asdict())
    if block_periods is None:
        write_frame(_posterior_path(draft, number, 0), pd.DataFrame(detection.infer(block, recipe.params.bayes)))
        return _Prepared(1, runs)
    starts = range(0, len(block.priors), block_periods)
    for index, start in enumerate(starts):
        _save(_block_path(draft, number, index), **block.cut(start, start + block_periods)._asdict())
    return _Prepared(len(starts), runs)


def _without_unsuitable(spectra: SpectrumSet, batches: list[Batch], prepared: dict[int, _Prepared]) -> list[Batch]:
    for sample in (it for batch in batches for it in batch.samples if prepared[it.number].has_local_maxima):
        for spot in sample.spots:
            spectra.flags[spot.run].append(f"its peaks are local maxima, since {prepared[sample.number].unsuitable}")
    causes = {number: it.unsuitable for number, it in prepared.items() if it.unsuitable and not it.has_local_maxima}
    if len(causes) == len(prepared) and not spectra.is_addition:
        cause = Counter(causes.values()).most_common(1)[0][0]
        example = spectra.sample_names[next(number for number in causes if causes[number] == cause)]
        raise MslibError(
            f"peaks.method=bayes suits none of the samples. In {example}, {cause}. Use peaks.method=local-maximum."
        )
    unsuitable = [sample for batch in batches for sample in batch.samples if sample.number in causes]
    spectra.fail({spot.run: causes[sample.number] for sample in unsuitable for spot in sample.spots})
    left = (batch._replace(samples=[it for it in batch.samples if it.number not in causes]) for batch in batches)
    return [batch for batch in left if batch.samples]


def _infer(params: BayesParams, draft: Draft, key: tuple[int, int]) -> None:
    block = PeriodBlock(**_load(_block_path(draft, *key)))
    write_frame(_posterior_path(draft, *key), pd.DataFrame(detection.infer(block, params)))


def _finish_batch(
    recipe: Recipe, draft: Draft, item: tuple[Batch, list[tuple[str, _Prepared, bool]]]
) -> tuple[PeakFile, list[dict[str, Any]]]:
    batch, samples = item
    found, facts = [], []
    for (number, _), (name, prepared, is_plotted) in zip(batch.samples, samples):
        if prepared.has_local_maxima:
            mz, height = _load(_maxima_path(draft, number)).values()
        else:
            periods = _write_periods(recipe, draft, number, name, prepared, is_plotted)
            mz, height, probability = (periods[it][periods["detected"]] for it in ("mz", "height", "probability"))
            facts.append(
                {
                    "peaks": len(mz),
                    "false": (1 - probability).sum(),
                    "periods": len(periods["mz"]),
                    "unconverged": (periods["r_hat"] > _UNCONVERGED).sum(),
                }
            )
        kept = chain.deisotoped(mz, height, recipe.params.peaks)
        found.append((mz[kept], height[kept]))
    return write_peaks(sample_peaks_path(draft, batch), [sample.number for sample in batch.samples], found), facts


def _write_periods(
    recipe: Recipe, draft: Draft, number: int, name: str, prepared: _Prepared, is_plotted: bool
) -> detection.Columns:
    blocks = pd.concat([read_frame(_posterior_path(draft, number, block)) for block in range(prepared.blocks)])
    periods = detection.decide({column: blocks[column].to_numpy() for column in blocks}, recipe.params.bayes)
    draft.write("bayes_periods", pd.DataFrame({"sample": name, **periods}), number)
    if is_plotted:
        draft.write("bayes_fits", _fit_rows(draft, number, prepared.runs, periods).assign(sample=name), number)
    return periods


def _fit_rows(draft: Draft, number: int, runs: Sequence[str], periods: detection.Columns) -> pd.DataFrame:
    arrays = _load(draft.scratch(f"bayes-{number}.npz"))
    intensity = arrays.pop("intensity")
    curves = pd.DataFrame(fitted_curves(PeriodBlock(**arrays), intensity, periods))
    curves["run"] = pd.Categorical.from_codes(curves.pop("replicate"), runs)
    return curves[curves["run"].isin(sorted(runs)[:PLOTTED_REPLICATES])]


def _summarise(job: Job, recipe: Recipe, samples: pd.DataFrame) -> None:
    if samples.empty:
        return
    total = samples.sum()
    job.summary.append(
        f"Bayesian detection found {total['peaks']:,.0f} peaks in {total['periods']:,.0f} periods, "
        f"and expects {total['false']:,.1f} of them to be false."
    )
    low, high = recipe.span
    missed = int(((high - low) / recipe.params.bayes.period - samples["periods"]).max())
    if missed > _EDGE_PERIODS + (high - low) / _UNSEARCHED_SHARE:
        job.warnings.append(
            f"In up to {missed:,} periods of a sample no peaks were sought: the spectra are too coarse there, with "
            f"under {FEWEST_POINTS} points a period or with isotopes that run together. bayes_periods lists the rest."
        )
    if total["unconverged"]:
        job.warnings.append(
            f"The sampler did not converge in {total['unconverged']:,.0f} periods (r_hat above {_UNCONVERGED} in "
            "bayes_periods). Raise bayes.burn_in and bayes.draws."
        )


def _block_path(draft: Draft, sample: int, block: int) -> str:
    return draft.scratch(f"bayes-{sample}-{block}.npz")


def _maxima_path(draft: Draft, sample: int) -> str:
    return draft.scratch(f"bayes-{sample}-maxima.npz")


def _posterior_path(draft: Draft, sample: int, block: int) -> str:
    return draft.scratch(f"bayes-{sample}-{block}.parquet")


def _save(path: str, **arrays: Any) -> None:
    np.savez(buffer := io.BytesIO(), **arrays)
    fs.write_bytes(path, buffer.getvalue())


def _load(path: str) -> dict[str, np.ndarray]:
    return dict(np.load(io.BytesIO(fs.read_bytes(path))))
