"""How each spectrum of a MALDI study is processed, once the study has settled the m/z range and the scale."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from mslib.align.mz.fixed_bins import FixedBins
from mslib.align.mz.merge import merge_lists
from mslib.align.mz.warp import Matches, MzWarp, fit_warp
from mslib.io.maldi.offset_arrays import StoredSpectrum
from mslib.io.maldi.spots import Spot, read_spot
from mslib.params.maldi import MaldiParams
from mslib.pipelines.maldi.reference import saved_params
from mslib.results.store import StoredResult
from mslib.spectrum import chain, scaling
from mslib.spectrum.scaling import Curve

NO_MATCHES = Matches(np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Recipe:
    """All that a spectrum's processing takes from the study. The trim range of profiles is settled."""

    params: MaldiParams
    pqn_reference: Curve | None = None
    kept: Mapping[str, StoredSpectrum] = field(default_factory=dict)  # spectra that need not be corrected again
    extent: tuple[float, float] | None = None  # of the peak lists of the first build; later ones may reach beyond it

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
        return it.trim, it.transform, it.smooth, it.baseline, it.scale, it.peaks, digest, of_lists

    def corrected(self, spot: Spot) -> chain.Corrected:
        return chain.correct(*read_spot(spot), self.params, self.pqn_reference)

    def warp(self, matches: Matches) -> MzWarp:
        return fit_warp(matches, self.params.warp.method, self.span)

    def replicates(self, spots: Sequence[Spot], matches: Mapping[str, Matches]) -> list[tuple[Spot, MzWarp]]:
        """A sample's spectra with their warps. One that could not be aligned is left out if another could."""
        found = [(spot, matches.get(spot.run, NO_MATCHES)) for spot in spots]
        return [(spot, self.warp(pairs)) for spot, pairs in [it for it in found if len(it[1].mz)] or found]

    def sample_spectrum(self, spots: Sequence[Spot], matches: Mapping[str, Matches]) -> Curve:
        def aligned() -> Iterator[Curve]:
            for spot, warp in self.replicates(spots, matches):
                if stored := self.kept.get(spot.run):
                    yield warp(stored.mz.read()), stored.intensity.read()
                else:
                    corrected = self.corrected(spot)
                    yield warp(corrected.mz), corrected.intensity

        if self.params.takes_peak_lists:
            return merge_lists(list(aligned()), self.params.bin.tolerance, self.params.average.method)
        return scaling.average(aligned(), self.params.average.method)

    def reuses_first_peaks(self, spots: Sequence[Spot]) -> bool:
        """Whether the sample's peaks are those of the first pass, which a warp then only moves."""
        if self.params.peaks.method == "bayes":
            return True  # until its own stage replaces them
        return self.params.takes_peak_lists or (len(spots) == 1 and self.params.peaks.noise == "mad")


def saved_recipe(stored: StoredResult) -> Recipe:
    params = saved_params(stored)
    estimated = stored.manifest["estimated"]
    extent = (estimated["trim.mz_min"], estimated["trim.mz_max"]) if params.takes_peak_lists else None
    if params.scale.method != "pqn":
        return Recipe(params, extent=extent)
    median = stored.read("pqn_reference")
    return Recipe(params, (median["mz"].to_numpy(), median["intensity"].to_numpy()), extent=extent)
