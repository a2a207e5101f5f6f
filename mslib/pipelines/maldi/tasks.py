"""What the executors of `mslib maldi` do with a batch of samples. A task holds one spectrum at a time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib.align.mz.binning import Bins
from mslib.align.mz.fixed_bins import FixedBins
from mslib.align.mz.merge import BinnedPeaks, in_bins, merge_binned, merge_lists
from mslib.align.mz.scale import Scale, Support, among_replicates, find_support
from mslib.align.mz.warp import Matches, MzWarp, bins_around
from mslib.io.files import fs
from mslib.io.maldi.spots import Spot
from mslib.pipelines.maldi.binning import PeakFile, write_peaks
from mslib.pipelines.maldi.recipe import Recipe
from mslib.pipelines.maldi.spectrum_qc import Sample
from mslib.pipelines.maldi.spill import Spill
from mslib.results.store import Draft, read_frame, write_frame
from mslib.spectrum import chain, quality, scaling
from mslib.spectrum.bayes import detection
from mslib.spectrum.noise import median
from mslib.spectrum.scaling import Curve


class Batch(NamedTuple):
    number: int
    samples: list[Sample]
    first_peaks: str  # the file of the first pass
    runs: list[str]  # the spectra in that file, by number


class Aligned(NamedTuple):
    peaks: PeakFile
    runs: list[dict[str, Any]]


class Measured(NamedTuple):
    recipe: Recipe
    batches: list[Batch]
    peaks: list[PeakFile]  # all that were detected in the samples
    feature_mz: np.ndarray
    cells: list[str]  # the files of the features' values


def median_spectrum(recipe: Recipe, spots: Sequence[Spot]) -> Curve:
    spectra = ((it.mz, it.intensity) for it in map(recipe.corrected, spots))
    if recipe.params.takes_peak_lists:  # they are not aligned yet
        return merge_lists(list(spectra), recipe.params.warp.tolerance, "median", min_frequency=0.5)
    return scaling.average(spectra, "median")


def detect_batch(recipe: Recipe, keep_in: Draft | None, spots: Sequence[Spot], stem: str) -> dict[str, Any]:
    """The first pass: each spectrum's own peaks, from which the reference peaks and the warps come."""
    found, facts, path = [], [], f"{stem}.parquet"

    def detect(spot: Spot) -> Curve:
        mz, _, _, scale, intensity = recipe.corrected(spot)
        noise, at = chain.detect(mz, intensity, recipe.params)
        at = at if scale else at[:0]
        found.append((mz[at], intensity[at]))
        level = median(np.atleast_1d(noise))
        best = intensity.max(initial=0.0) / level if level > 0 else None
        third = quality.third_to_tallest(intensity[at])
        facts.append({"scale": scale, "n_peaks": len(at), "snr_max": best, "noise": level, "third_to_tallest": third})
        return mz, intensity

    if keep_in:
        Spill(keep_in, path).write([spot.run for spot in spots], map(detect, spots))
    else:
        for spot in spots:
            detect(spot)
    return {"file": write_peaks(path, range(len(spots)), found)._asdict(), "spectra": facts}


def first_peaks(batch: Batch) -> dict[str, Curve]:
    return dict(zip(batch.runs, _by_owner(batch.first_peaks, range(len(batch.runs)))))


def align_batch(recipe: Recipe, reference: Bins | np.ndarray, scale: Scale, draft: Draft, batch: Batch) -> Aligned:
    """Warp each spectrum, and find the peaks of each sample."""
    first, supports, strays = first_peaks(batch), dict[str, Support](), set[str]()
    for sample in batch.samples:
        sound = {spot.run: first[spot.run] for spot in sample.spots if spot.run not in recipe.left_out}
        own = {run: find_support(it, reference, scale, recipe.params.warp) for run, it in sound.items()}
        if recipe.params.warp.guard and recipe.params.warp.method != "none":
            own |= among_replicates(sound, own, recipe.params.warp.tolerance)
        if any(it.basis for it in own.values()):
            strays.update(run for run, it in own.items() if it.is_stray)
        supports |= {spot.run: own.get(spot.run, Support()) for spot in sample.spots}
    recipe = replace(recipe, spill=Spill(draft, batch.first_peaks), left_out=recipe.left_out | strays)
    matches = {run: it.matches for run, it in supports.items()}
    warps, found, owners = {run: recipe.warp(it) for run, it in matches.items()}, [], []
    for sample in batch.samples:
        if recipe.reuses_first_peaks(sample.spots):
            counted = [it.run for it in sample.spots if it.run not in recipe.left_out]
            counted = (
                counted if recipe.params.takes_peak_lists else counted[:1]
            )  # lists are merged once they are binned
            lists = [(warps[run](first[run][0]), first[run][1]) for run in counted]
        else:
            lists = [sample_peaks(recipe, sample.spots, matches)]
        for mz, intensity in lists:
            chosen = chain.deisotoped(mz, intensity, recipe.params.peaks)
            found.append((mz[chosen], intensity[chosen]))
            owners.append(sample.number)
    aligned = {run: warps[run](pairs.mz) for run, pairs in matches.items()}
    draft.write("mz_warps", _warp_rows(matches, aligned), batch.number)
    runs = [{"run": run, **_warp_facts(pairs, aligned[run])} for run, pairs in matches.items()]
    for facts, (run, support) in zip(runs, supports.items()):
        facts |= {"aligned_on": support.basis, "averaged": run not in recipe.left_out}
        facts |= _calibration_facts(support.calibrants, warps[run]) if recipe.is_calibrated else {}
    return Aligned(write_peaks(sample_peaks_path(draft, batch), owners, found), runs)


def sample_peaks(recipe: Recipe, spots: Sequence[Spot], matches: Mapping[str, Matches]) -> Curve:
    mz, intensity = recipe.sample_spectrum(spots, matches)
    at = chain.detect(mz, intensity, recipe.params)[1]
    return mz[at], intensity[at]


def _warp_rows(matches: Mapping[str, Matches], aligned: Mapping[str, np.ndarray]) -> pd.DataFrame:
    run = np.repeat(np.arange(len(matches)), [len(pairs.mz) for pairs in matches.values()])
    mz, reference_mz = map(np.concatenate, zip(*matches.values()))
    columns = {"mz": mz, "reference_mz": reference_mz, "mz_aligned": np.concatenate(list(aligned.values()))}
    return pd.DataFrame({"run": pd.Categorical.from_codes(run, list(matches)), **columns})


def _warp_facts(pairs: Matches, aligned: np.ndarray) -> dict[str, Any]:
    if not len(aligned):
        return {"n_matched": 0}
    shift, residual = 1e6 * (aligned / pairs.mz - 1), 1e6 * np.abs(aligned / pairs.reference_mz - 1)
    return {"n_matched": len(aligned), "shift_ppm": median(shift), "residual_ppm": median(residual)}


def _calibration_facts(pairs: Matches, warp: MzWarp) -> dict[str, Any]:
    if not len(pairs.mz):
        return {"n_calibrants": 0}
    before, after = (median(1e6 * np.abs(mz / pairs.reference_mz - 1)) for mz in (pairs.mz, warp(pairs.mz)))
    return {"n_calibrants": len(pairs.mz), "error_before_ppm": before, "error_after_ppm": after}


def matches_by_run(rows: pd.DataFrame) -> dict[str, Matches]:
    """The rows of `mz_warps`, from which each warp is fitted again."""
    mz, reference_mz = rows["mz"].to_numpy(), rows["reference_mz"].to_numpy()
    return {run: Matches(mz[at], reference_mz[at]) for run, at in rows.groupby("run").indices.items()}


def measure_batch(recipe: Recipe, features: Bins | np.ndarray, draft: Draft, batch: Batch) -> str:
    """The last pass: each sample's intensity of each feature. Bare feature m/z values are binned per sample."""
    spill = Spill(draft, batch.first_peaks)
    recipe = replace(recipe, spill=spill)
    matches = matches_by_run(read_frame(draft.part_path("mz_warps", batch.number)))
    owners = [sample.number for sample in batch.samples]
    feature_mz, fixed = centres(features), recipe.fixed_bins()
    shape = len(feature_mz), len(owners)
    mz, intensity, filled = np.repeat(feature_mz, shape[1]).reshape(shape), np.full(shape, np.nan), np.ones(shape, bool)
    fills = recipe.params.matrix.fill and not recipe.params.takes_peak_lists
    for column, (sample, lists) in enumerate(zip(batch.samples, lists_of(sample_peaks_path(draft, batch), owners))):
        if fixed:
            rows, found = fixed.bin_of(feature_mz), merged(recipe, lists)
            intensity[:, column] = _sums(recipe, fixed, sample, matches, found)[rows]
            filled[:, column] = ~np.isin(rows, fixed.bin_of(found[0]))
            continue
        rows, *own = merge_binned([_in_features(recipe, features, it) for it in lists], recipe.params.average.method)
        mz[rows, column], intensity[rows, column], filled[rows, column] = own[0], own[1], False
        if fills and (missing := filled[:, column]).any():
            intensity[missing, column] = _heights_at(recipe, draft, sample, matches, feature_mz[missing])
    rows, columns = np.nonzero(~np.isnan(intensity))
    cells = {"mz": mz[rows, columns], "intensity": intensity[rows, columns], "filled": filled[rows, columns]}
    path = draft.scratch(f"cells-{batch.number}.parquet")
    write_frame(
        path, pd.DataFrame({"feature": rows.astype(np.int32), "owner": np.array(owners, np.int32)[columns], **cells})
    )
    spill.discard()
    return path


def merged(recipe: Recipe, lists: Sequence[Curve]) -> Curve:
    """All the peaks of a sample, whether or not they are features."""
    return merge_lists(lists, recipe.params.bin.tolerance, recipe.params.average.method) if lists[1:] else lists[0]


def _sums(recipe: Recipe, fixed: FixedBins, sample: Sample, matches: Mapping[str, Matches], found: Curve) -> np.ndarray:
    if recipe.params.takes_peak_lists:
        return fixed.sums(*found)
    return fixed.profile_sums(*recipe.sample_spectrum(sample.spots, matches))


def _in_features(recipe: Recipe, features: Bins | np.ndarray, own: Curve) -> BinnedPeaks:
    bins = features if isinstance(features, Bins) else bins_around(*own, features, recipe.params.bin.tolerance)
    return in_bins(bins, *own)


def _heights_at(
    recipe: Recipe, draft: Draft, sample: Sample, matches: Mapping[str, Matches], mz: np.ndarray
) -> np.ndarray:
    # A sample that the model did not suit has no periods.
    if recipe.params.peaks.method == "bayes" and fs.exists(path := draft.part_path("bayes_periods", sample.number)):
        # On the scale of the detected peaks, and NaN outside the sample's periods.
        periods = read_frame(path)
        return detection.expected_signal({name: periods[name].to_numpy() for name in periods}, mz)
    return recipe.sample_heights(sample.spots, matches, mz)


def centres(bins: Bins | np.ndarray) -> np.ndarray:
    return bins.mz if isinstance(bins, Bins) else bins


def sample_peaks_path(draft: Draft, batch: Batch) -> str:
    return draft.scratch(f"peaks-{batch.number}.parquet")


def _by_owner(path: str, owners: Sequence[int]) -> list[Curve]:
    return [only for (only,) in lists_of(path, owners)]


def lists_of(path: str, owners: Sequence[int]) -> Iterator[list[Curve]]:
    """The peaks of each owner, with those of replicate lists apart."""
    frame = read_frame(path)
    owner, mz, intensity = (frame[name].to_numpy() for name in ("owner", "mz", "intensity"))
    cuts = (np.flatnonzero(np.diff(frame["replicate"])) + 1).tolist() if "replicate" in frame else []
    for start, stop in zip(np.searchsorted(owner, owners), np.searchsorted(owner, owners, side="right")):
        bounds = [start, *(cut for cut in cuts if start < cut < stop), stop]
        yield [(mz[low:high], intensity[low:high]) for low, high in pairwise(bounds)]
