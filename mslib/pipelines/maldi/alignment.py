"""What the driver of `mslib maldi` settles before spectra are warped: which have failed, and the study's m/z scale."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mslib._wording import counted
from mslib.align.mz.binning import Bins
from mslib.align.mz.landmarks import common_landmarks, landmarks, locate, odds_needed, relate
from mslib.align.mz.scale import CALIBRANTS, Scale, moved
from mslib.params.base import Tolerance
from mslib.params.maldi import LINEAR, PEAK_LIST, MaldiParams, WarpParams
from mslib.pipelines.maldi.binning import Binning, PeakFile, find_bins, write_peaks
from mslib.pipelines.maldi.spectrum_qc import SpectrumSet
from mslib.pipelines.maldi.tasks import Batch, first_peaks
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, StoredResult, read_frame
from mslib.spectrum import quality

T = TypeVar("T")

FEW_REFERENCES = 5  # reference peaks; fewer cannot hold a warp over the whole m/z range
# The constants are empirical.
_PANEL = 12  # the spectra, spread evenly by name, that give the landmarks
_TALLEST = (3, 10, 30)  # a weak replicate has to have so many of the best one's landmarks, for one of these numbers
_TIMES_CHANCE = 2  # the calibrants have to fit this many times as many spectra as chance can


class Voters(NamedTuple):
    """The peaks from which the reference peaks are chosen."""

    files: Sequence[PeakFile]
    has_say: Sequence[bool]  # for each spectrum in them


def leave_out_failed(job: Job, spectra: SpectrumSet, params: MaldiParams, batches: Sequence[Batch]) -> frozenset[str]:
    """The replicates that are noise, or weak and without the peaks of their sample's best. Also marks all noise."""
    if not params.average.skip_failed:
        return frozenset()
    is_list = params.spectra.kind == PEAK_LIST  # which shows no noise
    runs, snr = spectra.usable(), np.nan_to_num(spectra.column("snr_max"), nan=np.inf)
    strength = spectra.column("tic") if is_list else snr * spectra.column("third_to_tallest")
    if not is_list:
        spectra.mark_noise()
    place, failed, doubtful = {run: at for at, run in enumerate(runs)}, set[str](), []
    for batch in batches:
        pairs = []
        for sample in (it for it in batch.samples if len(it.spots) > 1):
            at = [place[spot.run] for spot in sample.spots]
            best, is_weak, is_useless = quality.weak_replicates(snr[at], strength[at])
            failed |= {runs[it] for it in np.compress(is_useless & (not is_list), at)}
            pairs += [(runs[it], runs[at[best]]) for it in np.compress(is_weak, at) if runs[it] not in failed]
        doubtful += [(batch, pairs)] * bool(pairs)
    work = partial(_unlike_the_best, params.warp.tolerance)
    failed = failed.union(*_map(job, "Comparing replicates", work, doubtful, sum(len(it) for _, it in doubtful)))
    spectra.flag(np.array([run in failed for run in runs]), "it is a failed replicate, and is left out of its average")
    return frozenset(failed)


def _unlike_the_best(tolerance: Tolerance, item: tuple[Batch, list[tuple[str, str]]]) -> list[str]:
    peaks = first_peaks(item[0])

    def is_like(run: str, best: str) -> bool:
        own, values = landmarks(*peaks[run]), landmarks(*peaks[best])
        is_shared = (np.abs(own[:, None] - values) <= tolerance.at(values)).any(axis=1)
        if 2 * is_shared.sum() > len(own):  # a list of a few peaks can have no high odds, however right they are
            return True
        return any(len(locate(own, values[:count], tolerance).mz) for count in _TALLEST)

    return [run for run, best in item[1] if not is_like(run, best)]


def _map(job: Job, label: str, work: Callable[..., T], items: Sequence[object], spectra: int) -> list[T]:
    return job.engine.map(label, work, items, on_driver=fits_driver(spectra, "spectra warped")) if items else []


def saved_references(job: Job, trained: StoredResult) -> tuple[np.ndarray, Scale]:
    job.draft.write("reference_peaks", saved := trained.read("reference_peaks"))
    if "mz_landmarks" not in trained.tables:
        return saved["mz"].to_numpy(), Scale()
    job.draft.write("mz_landmarks", rows := trained.read("mz_landmarks"))
    families = {family: own.to_numpy() for family, own in rows.groupby("family")["mz"]}
    return saved["mz"].to_numpy(), Scale(families.pop(0, np.empty(0)), list(families.values()))


def find_references(
    job: Job, params: MaldiParams, batches: Sequence[Batch], files: Sequence[PeakFile], sound: dict[str, bool]
) -> tuple[Bins | np.ndarray, Scale]:
    """`sound` says of each spectrum in the `files` of the first pass, in their order, whether it has a say."""
    warp = params.warp

    def frequent(peaks: Voters) -> tuple[Bins, np.ndarray]:
        binning = Binning(warp.tolerance, warp.min_frequency, np.where(peaks.has_say, 0, -1), rebins=True)
        bins, count = find_bins(job.engine, "Reference peaks", peaks.files if warp.method != "none" else [], binning)
        return bins, count / sum(peaks.has_say)

    voters, scale, found = Voters(files, list(sound.values())), Scale(), None
    if calibrated := _calibrated(job, warp.tolerance, batches, sound):
        voters = calibrated
        scale = Scale(np.array(job.plan.options["calibrants"]), common_landmarks(_panel(voters), warp.tolerance))
    elif warp.guard and warp.method != "none":
        if params.spectra.kind != LINEAR or params.peaks.method == "bayes":  # isotopes may be resolved
            scale = Scale(families=common_landmarks(_panel(voters), warp.tolerance))
        elif len((found := frequent(voters))[1]) < FEW_REFERENCES:
            scale = _scale_of_all(_panel(voters), warp)
        if scale.is_used:
            voters, found = _placed(job, scale, warp.tolerance, batches, sound), None
    bins, frequency = found or frequent(voters)
    job.draft.write("reference_peaks", pd.DataFrame({"mz": bins.mz, "frequency": frequency}))
    if not scale.is_used:
        return bins, scale
    values = [scale.calibrants, *scale.families]
    family = np.repeat(np.arange(len(values)), list(map(len, values)))
    job.draft.write("mz_landmarks", pd.DataFrame({"family": family, "mz": np.concatenate(values)}))
    return bins.mz, scale


def _scale_of_all(panel: Sequence[np.ndarray], warp: WarpParams) -> Scale:
    """Spectra that share few peaks may be related, and only far apart. A mixed plate gets no scale."""
    families = common_landmarks(panel, warp.tolerance)[:1]
    related = sum(len(relate(own, it, warp.tolerance).mz) > 0 for it in families for own in panel)
    return Scale(families=families) if related >= warp.min_frequency * len(panel) else Scale()


def _calibrated(job: Job, tolerance: Tolerance, batches: Sequence[Batch], sound: dict[str, bool]) -> Voters | None:
    """None if there are no calibrants, or if they fit no more spectra than chance can."""
    if not (listed := job.plan.options.get("calibrants")):
        return None
    placed = _placed(job, Scale(np.array(listed)), tolerance, batches, sound)
    if sum(placed.has_say) > _TIMES_CHANCE * sum(sound.values()) / odds_needed(len(listed)):
        return placed
    job.warnings.append(
        f"The calibrants ({counted(len(listed), 'ion')} from m/z {listed[0]:.2f} to {listed[-1]:.2f}) fit the spectra "
        "no better than chance, so nothing was calibrated. Check that the list has the m/z of ions that are in the "
        "spectra, as average masses where isotopes are not resolved, and that warp.tolerance suits the instrument."
    )
    return None


def _placed(job: Job, scale: Scale, tolerance: Tolerance, batches: Sequence[Batch], sound: dict[str, bool]) -> Voters:
    """The peaks on the coarse scale. With calibrants, only the spectra that have them have a say."""
    work = partial(_place_batch, scale, tolerance, job.draft)
    files, has_say = list[PeakFile](), list[bool]()
    for batch, (file, bases) in zip(batches, _map(job, "Coarse calibration", work, batches, len(sound))):
        files.append(file._replace(first_owner=len(has_say)))
        has_say += [
            sound[run] and (it == CALIBRANTS or not len(scale.calibrants)) for run, it in zip(batch.runs, bases)
        ]
    return Voters(files, has_say)


def _place_batch(scale: Scale, tolerance: Tolerance, draft: Draft, batch: Batch) -> tuple[PeakFile, list[str | None]]:
    peaks = list(first_peaks(batch).values())
    supports = [scale.coarse(own, tolerance) for own in peaks]
    path = draft.scratch(f"placed-{batch.number}.parquet")
    return write_peaks(path, range(len(peaks)), list(map(moved, peaks, supports))), [it.basis for it in supports]


def _panel(voters: Voters) -> list[np.ndarray]:
    """The landmarks of a few spectra."""
    owners, panel = np.flatnonzero(voters.has_say), []
    for owner in owners[np.linspace(0, len(owners) - 1, min(_PANEL, len(owners))).round().astype(int)]:
        file = next(it for it in reversed(voters.files) if it.first_owner <= owner)
        rows = (rows := read_frame(file.path))[rows["owner"] == owner - file.first_owner]
        panel.append(landmarks(rows["mz"].to_numpy(), rows["intensity"].to_numpy()))
    return panel


def summarise_calibration(job: Job, spectra: SpectrumSet, scale: Scale) -> None:
    if not len(scale.calibrants):
        return
    counts, is_aligned = spectra.column("n_calibrants"), spectra.column("n_matched") > 0
    has_some = counts > 0
    line = f"Found calibrants in {has_some.sum():,} of {counted(len(counts), 'spectrum', 'spectra')}"
    if has_some.any():
        before, after = (np.median(spectra.column(it)[has_some]) for it in ("error_before_ppm", "error_after_ppm"))
        line += (
            f", typically {np.median(counts[has_some]):.0f} of the {len(scale.calibrants):,}. Their median error went "
            f"from {before:,.1f} ppm to {after:,.1f} ppm"
        )
    followers = np.count_nonzero(is_aligned & ~has_some)
    job.summary.append(f"{line}." + f" Shared peaks put {followers:,} more on that scale." * bool(followers))
    spectra.flag(~is_aligned & (spectra.column("averaged") > 0), "it has too few calibrants, and is not calibrated")
