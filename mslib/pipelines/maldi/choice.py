"""The steps of `mslib maldi` follow from the kind of its spectra, wherever the user has not chosen them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from mslib.errors import UsageError
from mslib.params.maldi import DEFAULTS_BY_KIND, LINEAR, PEAK_LIST, REFLECTOR, Kind, MaldiParams
from mslib.params.resolve import ConfigFile, resolve
from mslib.pipelines.maldi.peak_lists import learnt_defaults
from mslib.pipelines.maldi.spectrum_qc import SpectrumSet


class Choice(NamedTuple):
    """What the user has set. `done` are the defaults that leave out the steps which the spectra have had."""

    preset: str | None
    config: ConfigFile | None
    settings: Mapping[str, Any] | None
    done: Mapping[str, Any]

    def given(self) -> MaldiParams:
        return self._over({})

    def suited_to(self, found: Kind) -> MaldiParams:
        given = self.given()
        kind, wants_bayes = given.spectra.kind or found, given.peaks.method == "bayes"
        defaults = {**DEFAULTS_BY_KIND[REFLECTOR if wants_bayes else kind], "spectra.kind": kind}
        params = self._over(defaults)
        if params.peaks.method != "bayes" or (params.transform.method == "none" and (wants_bayes or not self.done)):
            return params
        if wants_bayes:
            raise UsageError("peaks.method=bayes models the intensities as they are, so transform.method must be none")
        return self._over(defaults | {"peaks.method": "local-maximum"})

    def _over(self, defaults: Mapping[str, Any]) -> MaldiParams:
        return resolve(MaldiParams, self.preset, self.config, self.settings, {**defaults, **self.done})


def choose_steps(choice: Choice, spectra: SpectrumSet) -> None:
    """The spectra have been surveyed."""
    kinds = Counter(spectra.facts[run]["kind"] for run in spectra.usable())
    params = choice.suited_to(max(sorted(kinds), key=kinds.__getitem__, default=LINEAR))
    if params.takes_peak_lists:
        params = choice._replace(done={**learnt_defaults(spectra), **choice.done}).suited_to(PEAK_LIST)
    spectra.job.settle(params)
