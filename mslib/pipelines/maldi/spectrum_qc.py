"""The driver's bookkeeping for `mslib maldi`: the spectra, their samples, and what is wrong with any of them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import counted, suggestion
from mslib.errors import UsageError
from mslib.io.files.names import printable
from mslib.io.maldi.spots import EMPTY_PIXEL, Spot
from mslib.io.samples.sheet import read_sheet
from mslib.io.tables.table import Table
from mslib.params.maldi import FilterParams, MaldiParams, TrimParams
from mslib.pipelines.maldi import images
from mslib.pipelines.runner import Job
from mslib.pipelines.runs_table import RunRecord, runs_table, write_runs
from mslib.spectrum import quality

_FACTS = [
    "points",
    "mz_min",
    "mz_max",
    "tic",
    "regular",
    "n_peaks",
    "snr_max",
    "n_matched",
    "shift_ppm",
    "residual_ppm",
    "aligned_on",
    "averaged",
]
_CALIBRATION_FACTS = ["n_calibrants", "error_before_ppm", "error_after_ppm"]
_OUTLIERS = {"tic": "total intensity", "n_peaks": "number of peaks", "snr_max": "best signal-to-noise ratio"}
_SMALLEST_BATCH, _LARGEST_BATCH = 8, 250  # spectra: enough to pay a task's overhead, few enough to balance
MOST_IN_A_TASK = 750  # where few cores take several batches at a time; about a second of work
_FEWEST_BATCHES = 32  # so that a study of a few plates can use a cluster; each costs 20 ms for its files
_NEARLY_WHOLE = 0.9  # of an m/z range; to lose less is not worth a warning
_MOST_WARNINGS = 8  # of each kind; the table `runs` has every message


class Sample(NamedTuple):
    number: int
    spots: tuple[Spot, ...]


class SpectrumSet:
    is_addition = False
    standard: pd.DataFrame | None = None  # the table `spectra` of a reference result, by which outliers are judged

    def __init__(self, job: Job, spots: list[Spot], sheet: pd.DataFrame, others: pd.DataFrame | None = None) -> None:
        """`others` are the rows of `spectra` of a result that these join, among which an outlier is judged."""
        self.job = job
        self.spots = {spot.run: spot for spot in spots}
        self.sheet = sheet
        self.others = pd.DataFrame(columns=_FACTS) if others is None else others
        self.sample_names: list[str] = list(dict.fromkeys(self.sheet["sample"]))
        self.facts: dict[str, dict[str, Any]] = {run: {} for run in self.spots}
        self.failed: dict[str, str] = {}
        self.flags: dict[str, list[str]] = defaultdict(list)
        self.noise: set[str] = set()  # spectra that have no say in the reference peaks and the features
        self.notes: dict[str, list[str]] = {}

    def check_labels(self, params: MaldiParams) -> None:
        """What can be wrong with the sheet, before Spark starts."""
        self.groups(self.group_column(params.filter))
        if (name := params.bin.reference) is not None and name not in self.sample_names:
            raise UsageError(f"bin.reference: there is no sample '{name}'{suggestion(name, self.sample_names[:200])}")

    def usable(self) -> list[str]:
        return [run for run in self.spots if run not in self.failed]

    def usable_spots(self) -> list[Spot]:
        return [self.spots[run] for run in self.usable()]

    def column(self, fact: str) -> np.ndarray:
        """One fact of each usable spectrum."""
        values = np.array([self.facts[run].get(fact) for run in self.usable()], np.float64)
        return images.as_of_images(self.usable_spots(), fact, values)

    def _among_all(self, fact: str, test: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Which usable spectra meet a test that compares them with all that have this fact."""
        own = self.column(fact)
        values = np.concatenate([own, self.others[fact].to_numpy(np.float64)])
        meets = np.zeros(len(values), bool)
        meets[~np.isnan(values)] = test(values[~np.isnan(values)])
        return meets[: len(own)]

    def fail(self, causes: dict[str, str]) -> None:
        for run, cause in images.with_empty_pixels(self.usable_spots(), causes).items():
            self.failed[run] = cause
            spot = self.spots[run]
            if cause != EMPTY_PIXEL:
                self.job.leave_out(printable(spot.source), f"{run}: {cause}" if spot.stored else cause)
        self.job.require_some(len(self.spots) - len(self.failed))

    def flag(self, which: np.ndarray, message: str) -> None:
        for run in np.array(self.usable(), object)[images.worth_a_flag(self.usable_spots(), which)]:
            self.flags[run].append(message)

    def take_survey(self, surveys: Iterable[dict[str, Any]]) -> None:
        self.facts = dict(zip(self.spots, map(dict, surveys)))
        self.notes = {run: facts.pop("notes") for run, facts in self.facts.items() if facts.get("notes")}
        self.fail({run: facts.pop("error") for run, facts in self.facts.items() if "error" in facts})

    def check_profiles(self, params: MaldiParams) -> None:
        """What would be no fault in a peak list."""
        self.fail({run: cause for run in self.usable() if (cause := self.facts[run].get("no_profile"))})
        is_restored = self._count_restored_zeros(params)
        self.flag(self.column("regular") == 0, "its m/z steps are irregular, as those of centroids are")
        is_odd = self._among_all("points", quality.odd_lengths) & ~is_restored
        self.flag(is_odd, "its number of points is unlike the others'")

    def _count_restored_zeros(self, params: MaldiParams) -> np.ndarray:
        """Which spectra get their zeros back. Those at the ends were left out too, and must not narrow the range."""
        runs = self.usable()
        is_restored = np.array(
            [params.spectra.restore_zeros and self.facts[it]["traits"].restored_points for it in runs], bool
        )
        low, high = params.trim.mz_min or self.column("mz_min").min(), params.trim.mz_max or self.column("mz_max").max()
        for facts in (self.facts[run] for run in compress(runs, is_restored)):
            traits, start, stop = facts["traits"], facts["mz_min"], facts["mz_max"]
            facts |= {"regular": True, "points": traits.restored_points}
            facts["mz_min"], facts["mz_max"] = np.clip(
                [low, high], [start - traits.reach, stop], [start, stop + traits.reach]
            )
        if count := int(is_restored.sum()):
            spectra = counted(count, "spectrum", "spectra")
            self.job.summary.append(f"The zeros that had been left out of {spectra} were put back.")
        return is_restored

    def settle_range(self, trim: TrimParams) -> TrimParams:
        """The range that the spectra share. One that covers little of the usual range does not narrow it."""
        low, high = self.column("mz_min"), self.column("mz_max")
        (start, stop), typical = quality.common_range(low, high, trim), quality.covers_typical_range(low, high)
        if trim == TrimParams() and stop - start < _NEARLY_WHOLE * np.median(high - low):
            narrowest = np.array(self.usable(), object)[typical][np.argmin((high - low)[typical])]
            self.job.warnings.append(
                f"Trimming to the common range, m/z {start:.1f} to {stop:.1f}, cuts off much of most spectra "
                f"(the narrowest is {narrowest}). Set trim.mz_min and trim.mz_max to keep more."
            )
        covered = np.minimum(high, stop) - np.maximum(low, start)
        widest = max([covered.max(), *(self.others["mz_max"].clip(upper=stop) - self.others["mz_min"].clip(start))])
        self.flag((covered > 0) & (covered < _NEARLY_WHOLE * widest), "it covers only part of the m/z range")
        outside = f"it lies outside the m/z range, {start:g} to {stop:g}"
        self.fail({run: outside for run, width in zip(self.usable(), covered) if width <= 0})
        return replace(trim, mz_min=start, mz_max=stop)

    def flag_outliers(self) -> None:
        for fact, words in _OUTLIERS.items():
            if self.standard is None:
                self.flag(self._among_all(fact, quality.outlying), f"its {words} is far from the others'")
            else:
                is_far = quality.outlying(self.column(fact), self.standard[fact].dropna().to_numpy(np.float64))
                self.flag(is_far, f"its {words} is far from the reference result's")

    def mark_noise(self) -> None:
        """An image is expected to have empty pixels, which are left alone."""
        is_pixel = np.array([bool(spot.position) for spot in self.usable_spots()])
        is_noise = self._among_all("snr_max", quality.only_noise) & ~is_pixel
        self.noise = set(np.array(self.usable(), object)[is_noise])
        self.flag(is_noise, "it has nothing but noise")

    def flag_unmatched(self, references: int, failed: Collection[str]) -> None:
        matched, counts = self.column("n_matched"), np.array([run not in failed for run in self.usable()])
        self.flag((matched == 0) & counts, "it matches no reference peak beyond chance, and is not aligned")
        has_warp_on_them = np.array([self.facts[run]["aligned_on"] == "reference peaks" for run in self.usable()])
        self.flag(has_warp_on_them & (matched < references / 2), "it matches fewer than half of the reference peaks")

    def samples(self) -> list[Sample]:
        """The samples that have a usable spectrum, numbered as in `sample_names`."""
        members: dict[str, list[Spot]] = {name: [] for name in self.sample_names}
        for run, name in zip(self.sheet["run"], self.sheet["sample"]):
            if run not in self.failed:
                members[name].append(self.spots[run])
        return [Sample(number, tuple(spots)) for number, spots in enumerate(members.values()) if spots]

    def batches(self) -> list[list[Sample]]:
        size, batches, held = batch_size(len(self.spots)), list[list[Sample]](), 0
        for sample in self.samples():
            if not batches or held >= size:
                batches.append([])
                held = 0
            batches[-1].append(sample)
            held += len(sample.spots)
        return batches

    def group_column(self, params: FilterParams) -> str | None:
        labels = list(self.sheet.columns[2:])
        if params.by is None:
            return next((label for label in labels if label.lower() == "group"), None)
        if params.by not in labels and params.by.lower() != "none":
            hint = suggestion(params.by, labels) if labels else "; there is no sheet with labels"
            raise UsageError(f"filter.by: '{params.by}' is not a label of the sample sheet{hint}")
        return params.by if params.by in labels else None

    def groups(self, column: str | None) -> np.ndarray:
        """Each sample's group as a number, or -1 if it has at most noise. Samples with no label form a group."""
        labels = self.sheet[column].groupby(self.sheet["sample"], sort=False) if column else None
        if labels is not None and (mixed := labels.nunique() > 1).any():
            raise UsageError(f"the replicates of the sample '{mixed.idxmax()}' differ in '{column}'")
        codes = np.zeros(len(self.sample_names), np.int64) if labels is None else pd.factorize(labels.first())[0] + 1
        sound = [it.number for it in self.samples() if any(spot.run not in self.noise for spot in it.spots)]
        return np.where(np.isin(np.arange(len(codes)), sound), codes, -1)

    def write(self) -> None:
        runs, flags, spectra = self.tables()
        write_runs(self.job, runs, self.sheet, flags)
        self.job.draft.write("spectra", spectra)
        self.job.summary += images.on_empty_pixels(self.failed.values())
        self.warn()

    def tables(self) -> tuple[pd.DataFrame, dict[str, str], pd.DataFrame]:
        """The rows of `runs`, the flags that they are yet to get, and the rows of `spectra`."""
        records = (
            RunRecord(
                run,
                printable(spot.source),
                printable(self.failed.get(run, "")),
                list(map(printable, self.notes.get(run, ()))),
            )
            for run, spot in self.spots.items()
        )
        columns = _FACTS + _CALIBRATION_FACTS * any("n_calibrants" in it for it in self.facts.values())
        spectra = pd.DataFrame(list(self.facts.values()), columns=columns).assign(run=list(self.spots))
        positions = [spot.position for spot in self.spots.values()]
        if any(positions):
            spectra[["x", "y", "z"]] = [position or (np.nan,) * 3 for position in positions]
        return runs_table(records), {run: "; ".join(it) for run, it in self.flags.items()}, spectra

    def warn(self) -> None:
        self._warn_of((note for notes in self.notes.values() for note in notes), "")
        self._warn_of(
            (flag for run, flags in self.flags.items() if run not in self.failed for flag in flags), "flagged"
        )

    def _warn_of(self, messages: Iterable[str], verdict: str) -> None:
        for message, count in Counter(messages).most_common(_MOST_WARNINGS):
            spectra = counted(count, "spectrum", "spectra")
            self.job.warnings.append(f"{spectra} {verdict}: {message}." if verdict else f"In {spectra}, {message}.")


def batch_size(spectra: int) -> int:
    return min(_LARGEST_BATCH, max(_SMALLEST_BATCH, -(-spectra // _FEWEST_BATCHES)))


def sheet_of(path: str | Table | None, spots: Sequence[Spot]) -> pd.DataFrame:
    try:
        return read_sheet(path, [spot.run for spot in spots])
    except UsageError as error:
        unopened = [f"{spot.source}: {spot.error}" for spot in spots if spot.error]
        raise UsageError("\n  ".join([str(error), *unopened[:10]])) from None
