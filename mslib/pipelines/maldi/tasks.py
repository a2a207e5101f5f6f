"""What the executors of `mslib maldi` do with a batch of samples. A task holds one spectrum at a time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib.align.mz.binning import Bins
from mslib.align.mz.warp import Matches, bins_around, match
from mslib.io.files import fs
from mslib.io.maldi.spots import Spot
from mslib.pipelines.maldi.binning import PeakFile, write_peaks
from mslib.pipelines.maldi.recipe import Recipe
from mslib.pipelines.maldi.spectrum_qc import Sample
from mslib.pipelines.maldi.spill import keep, kept
from mslib.results.store import Draft, read_frame, write_frame
from mslib.spectrum import chain, scaling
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


def median_spectrum(recipe: Recipe, spots: Sequence[Spot]) -> Curve:
    return scaling.average(((it.mz, it.intensity) for it in map(recipe.corrected, spots)), "median")


def detect_batch(recipe: Recipe, keep_in: Draft | None, spots: Sequence[Spot], stem: str) -> dict[str, Any]:
    """The first pass: each spectrum's own peaks, from which the reference peaks and the warps come."""
    found, facts, path = [], [], f"{stem}.parquet"

    def detect(spot: Spot) -> Curve:
        mz, _, _, scale, intensity = recipe.corrected(spot)
        noise = chain.estimate_noise(mz, intensity, recipe.params.peaks)
        at = chain.find_peaks(intensity, noise, recipe.params.peaks) if scale else np.empty(0, np.int64)
        found.append((mz[at], intensity[at]))
        level = median(np.atleast_1d(noise))
        best = intensity.max(initial=0.0) / level if level > 0 else None
        facts.append({"scale": scale, "n_peaks": len(at), "snr_max": best})
        return mz, intensity

    if keep_in:
        keep(keep_in, path, [spot.run for spot in spots], map(detect, spots))
    else:
        for spot in spots:
            detect(spot)
    return {"file": write_peaks(path, range(len(spots)), found)._asdict(), "spectra": facts}


def align_batch(recipe: Recipe, reference: Bins | np.ndarray, draft: Draft, batch: Batch) -> Aligned:
    """Warp each spectrum, and find the peaks of each sample. Bare reference m/z values are binned per spectrum."""
    recipe = replace(recipe, kept=kept(draft, batch.first_peaks))
    first = dict(zip(batch.runs, _by_owner(batch.first_peaks, range(len(batch.runs)))))
    matches, warps, found = {}, {}, []
    for sample in batch.samples:
        for spot in sample.spots:
            own = first[spot.run]
            bins = (
                reference if isinstance(reference, Bins) else bins_around(*own, reference, recipe.params.warp.tolerance)
            )
            matches[spot.run] = match(*own, bins)
            warps[spot.run] = recipe.warp(matches[spot.run])
        if recipe.reuses_first_peaks(sample.spots):
            mz, intensity = warps[spot.run](own[0]), own[1]
        else:
            mz, intensity = sample_peaks(recipe, sample.spots, matches)
        chosen = chain.deisotoped(mz, intensity, recipe.params.peaks)
        found.append((mz[chosen], intensity[chosen]))
    aligned = {run: warps[run](pairs.mz) for run, pairs in matches.items()}
    draft.write("mz_warps", _warp_rows(matches, aligned), batch.number)
    runs = [{"run": run, **_warp_facts(pairs, aligned[run])} for run, pairs in matches.items()]
    owners = [sample.number for sample in batch.samples]
    return Aligned(write_peaks(sample_peaks_path(draft, batch), owners, found), runs)


def sample_peaks(recipe: Recipe, spots: Sequence[Spot], matches: Mapping[str, Matches]) -> Curve:
    mz, intensity = recipe.sample_spectrum(spots, matches)
    at = chain.find_peaks(intensity, chain.estimate_noise(mz, intensity, recipe.params.peaks), recipe.params.peaks)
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


def matches_by_run(rows: pd.DataFrame) -> dict[str, Matches]:
    """The rows of `mz_warps`, from which each warp is fitted again."""
    mz, reference_mz = rows["mz"].to_numpy(), rows["reference_mz"].to_numpy()
    return {run: Matches(mz[at], reference_mz[at]) for run, at in rows.groupby("run").indices.items()}


def measure_batch(recipe: Recipe, features: Bins | np.ndarray, draft: Draft, batch: Batch) -> str:
    """The last pass: each sample's intensity of each feature. Bare feature m/z values are binned per sample."""
    recipe = replace(recipe, kept=kept(draft, batch.first_peaks))
    matches = matches_by_run(read_frame(draft.part_path("mz_warps", batch.number)))
    owners = [sample.number for sample in batch.samples]
    feature_mz = centres(features)
    shape = len(feature_mz), len(owners)
    mz, intensity, filled = np.repeat(feature_mz, shape[1]).reshape(shape), np.full(shape, np.nan), np.ones(shape, bool)
    for column, (sample, own) in enumerate(zip(batch.samples, _by_owner(sample_peaks_path(draft, batch), owners))):
        bins = features if isinstance(features, Bins) else bins_around(*own, features, recipe.params.bin.tolerance)
        rows, at = bins.members(*own)
        if recipe.params.matrix.fill and len(rows) < len(feature_mz):
            intensity[:, column] = _heights_at(recipe, draft, sample, matches, feature_mz)
        mz[rows, column], intensity[rows, column], filled[rows, column] = own[0][at], own[1][at], False
    rows, columns = np.nonzero(~np.isnan(intensity))
    cells = {"mz": mz[rows, columns], "intensity": intensity[rows, columns], "filled": filled[rows, columns]}
    path = draft.scratch(f"cells-{batch.number}.parquet")
    write_frame(
        path, pd.DataFrame({"feature": rows.astype(np.int32), "owner": np.array(owners, np.int32)[columns], **cells})
    )
    return path


def _heights_at(
    recipe: Recipe, draft: Draft, sample: Sample, matches: Mapping[str, Matches], mz: np.ndarray
) -> np.ndarray:
    # A sample that the model did not suit has no periods.
    if recipe.params.peaks.method == "bayes" and fs.exists(path := draft.part_path("bayes_periods", sample.number)):
        # On the scale of the detected peaks, and NaN outside the sample's periods.
        periods = read_frame(path)
        return detection.expected_signal({name: periods[name].to_numpy() for name in periods}, mz)
    return scaling.resample(recipe.sample_spectrum(sample.spots, matches), mz)


def centres(bins: Bins | np.ndarray) -> np.ndarray:
    return bins.mz if isinstance(bins, Bins) else bins


def sample_peaks_path(draft: Draft, batch: Batch) -> str:
    return draft.scratch(f"peaks-{batch.number}.parquet")


def _by_owner(path: str, owners: Sequence[int]) -> list[Curve]:
    frame = read_frame(path)
    owner, mz, intensity = (frame[name].to_numpy() for name in ("owner", "mz", "intensity"))
    bounds = zip(np.searchsorted(owner, owners), np.searchsorted(owner, owners, side="right"))
    return [(mz[start:stop], intensity[start:stop]) for start, stop in bounds]
