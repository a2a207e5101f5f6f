"""How each spectrum of a MALDI study is processed, once the study has settled the m/z range and the scale."""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from mslib.align.mz.fixed_bins import FixedBins
from mslib.align.mz.merge import merge_lists
from mslib.align.mz.warp import NO_MATCHES, Matches, MzWarp, fit_supported_warp, fit_warp, points_around
from mslib.io.maldi.spots import Spot, read_spot
from mslib.params.maldi import LINEAR, MaldiParams
from mslib.pipelines.maldi.reference import saved_params
from mslib.pipelines.maldi.spill import Spill
from mslib.results.store import StoredResult
from mslib.spectrum import chain, scaling
from mslib.spectrum.scaling import Curve


@dataclass(frozen=True)
class Recipe:
    """All that a spectrum's processing takes from the study. The trim range of profiles is settled."""

    params: MaldiParams
    pqn_reference: Curve | None = None
    spill: Spill | None = None  # spectra that need not be corrected again
    extent: tuple[float, float] | None = None  # of the peak lists of the first build; later ones may reach beyond it
    left_out: frozenset[str] = frozenset()  # replicates that do not count
    is_calibrated: bool = False

    @property
    def span(self) -> tuple[float, float]:
        return self.extent or cast(tuple[float, float], (self.params.trim.mz_min, self.params.trim.mz_max))

    def fixed_bins(self) -> FixedBins | None:
        return FixedBins.over(*self.span, self.params.bin.width) if self.params.bin.method == "fixed" else None

    def first_pass_key(self) -> tuple[object, ...]:
        """What the first pass depends on; a rerun that changes only later steps takes it from the cache."""
        it = self.params
        digest = hashlib.sha256(b"".join(array.tobytes() for array in self.pqn_reference or ())).hexdigest()
        of_lists = it.takes_peak_lists and (it.warp.tolerance if self.pqn_reference else True)
        return it.spectra, it.trim, it.transform, it.smooth, it.baseline, it.scale, it.peaks, digest, of_lists

    def corrected(self, spot: Spot) -> chain.Corrected:
        return chain.correct(*read_spot(spot), self.params, self.pqn_reference)

    def warp(self, matches: Matches) -> MzWarp:
        method = self.params.warp.method
        if self.is_calibrated:
            return fit_supported_warp(matches, "quadratic" if method == "none" else method)
        if self.params.warp.guard:
            return fit_supported_warp(matches, method, None if self.params.spectra.kind != LINEAR else self.span)
        return fit_warp(matches, method, self.span)

    def replicates(self, spots: Sequence[Spot], matches: Mapping[str, Matches]) -> list[tuple[Spot, MzWarp]]:
        """The spectra that count in a sample, with their warps."""
        return [(it, self.warp(matches.get(it.run, NO_MATCHES))) for it in spots if it.run not in self.left_out]

    def sample_spectrum(self, spots: Sequence[Spot], matches: Mapping[str, Matches]) -> Curve:
        aligned = ((warp(mz), intensity) for mz, intensity, warp in self._unaligned(spots, matches))
        if self.params.takes_peak_lists:
            return merge_lists(list(aligned), self.params.bin.tolerance, self.params.average.method)
        return scaling.average(aligned, self.params.average.method)

    def sample_heights(self, spots: Sequence[Spot], matches: Mapping[str, Matches], at: np.ndarray) -> np.ndarray:
        """The values of `sample_spectrum` at some m/z. Of the axis that it has, only the points near them are used."""
        replicates = self._unaligned(spots, matches)
        first_mz, first, first_warp = next(replicates)
        near = points_around(at, first_mz, first_warp)
        others = ((warp(mz), intensity) for mz, intensity, warp in replicates)
        aligned = itertools.chain([(first_warp(first_mz[near]), first[near])], others)
        return scaling.resample(scaling.average(aligned, self.params.average.method), at)

    def _unaligned(
        self, spots: Sequence[Spot], matches: Mapping[str, Matches]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, MzWarp]]:
        for spot, warp in self.replicates(spots, matches):
            if kept := self.spill and self.spill.read(spot.run):
                yield *kept, warp
            else:
                corrected = self.corrected(spot)
                yield corrected.mz, corrected.intensity, warp

    def reuses_first_peaks(self, spots: Sequence[Spot]) -> bool:
        """Whether the sample's peaks are those of the first pass, which a warp then only moves."""
        if self.params.peaks.method == "bayes":
            return True  # until its own stage replaces them
        return self.params.takes_peak_lists or (len(spots) == 1 and self.params.peaks.noise == "mad")


def saved_recipe(stored: StoredResult) -> Recipe:
    params = saved_params(stored)
    estimated = stored.manifest["estimated"]
    extent = (estimated["trim.mz_min"], estimated["trim.mz_max"]) if params.takes_peak_lists else None
    is_calibrated = "mz_landmarks" in stored.tables and 0 in stored.read("mz_landmarks")["family"].to_numpy()
    recipe = Recipe(params, extent=extent, left_out=_left_out(stored), is_calibrated=is_calibrated)
    if params.scale.method != "pqn":
        return recipe
    median = stored.read("pqn_reference")
    return replace(recipe, pqn_reference=(median["mz"].to_numpy(), median["intensity"].to_numpy()))


def _left_out(stored: StoredResult) -> frozenset[str]:
    """Before there was the column `averaged`, those were left out that had no match while a replicate had."""
    rows = stored.read("spectra").merge(stored.read("samples", ["run", "sample"]), on="run")
    matched = rows["n_matched"].astype(float)
    counts = matched.gt(0) | matched.groupby(rows["sample"]).transform("max").eq(0)
    if "averaged" in rows:
        counts = rows["averaged"].astype("boolean").fillna(counts)
    return frozenset(rows["run"][~counts])
