"""The steps of `mslib maldi` follow from the kind of its spectra, wherever the user has not chosen them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mslib._wording import counted
from mslib.errors import UsageError
from mslib.params.maldi import BAYES_DEFAULTS, DEFAULTS_BY_KIND, LINEAR, PEAK_LIST, REFLECTOR, Kind, MaldiParams
from mslib.params.resolve import ConfigFile, keys_given, resolve
from mslib.pipelines.maldi.peak_lists import learnt_defaults
from mslib.spectrum.kind import COARSEST_STEP, Resolved, Traits

if TYPE_CHECKING:
    from mslib.pipelines.maldi.spectrum_qc import SpectrumSet
    from mslib.results.store import StoredResult

_NAMES = {LINEAR: "linear profile", REFLECTOR: "reflector profile", PEAK_LIST: "peak list"}
_OF_LOCAL_MAXIMA = ("peaks.snr", "peaks.noise", "peaks.half_window", "average.method")  # Bayesian peaks ignore them

# What Bayesian detection needs. The first two are the limits of spectrum/bayes/periods.py; the others are empirical.
_COARSEST_BAYES_STEP, _SHORTEST_RANGE = 0.125, 25  # m/z
_HIGHEST_RESOLVING_POWER = 40_000  # beyond it, one m/z holds several peaks
_MOST_PIXELS = 1000  # each takes about a second, and adds some thousand rows to bayes_periods
_SHORTEST_SMOOTHED_RANGE = 500  # m/z; over less, SuperSmoother takes an isotope cluster for noise
_CONSTANT_NOISE = {"peaks.noise": "mad", "peaks.snr": 8.0}  # the noise itself lies some MADs above the baseline
# Where peaks are so narrow, the tolerances are these multiples of their width, and not less than these ppm.
_TOLERANCES = {"bin.tolerance": (1, 3), "warp.tolerance": (3, 10)}


class Finding(NamedTuple):
    """What the spectra of a study are, whatever the settings. It is kept in the manifest, under `estimated`."""

    kind: Kind = LINEAR
    learnt: Mapping[str, Any] = {}  # defaults that follow from the spectra's own measures
    obstacle: str | None = None  # to Bayesian detection
    span: Sequence[float] = (0.0, np.inf)
    pixels: int = 0

    @classmethod
    def of(cls, traits: Sequence[Traits], span: Sequence[float] = (0.0, np.inf), pixels: int = 0) -> Finding:
        """The majority decides; a profile with no peak to judge it by has no vote."""
        votes = Counter[Kind](it.kind for it in traits if it.kind)
        kind: Kind = max(sorted(votes), key=votes.__getitem__, default=LINEAR)
        if kind != REFLECTOR:
            return cls(kind, span=span, pixels=pixels)
        typical = Resolved(*np.median([it.resolved for it in traits if it.resolved], axis=0))
        return cls(kind, _for_peaks_like(typical), _obstacle(typical, pixels), span, pixels)

    @classmethod
    def stored_in(cls, stored: StoredResult | None) -> Finding | None:
        estimated = stored.manifest.get("estimated", {}) if stored else {}
        if "spectra.kind" not in estimated:
            return None
        return cls(**{name: estimated[f"spectra.{name}"] for name in cls._fields})

    def as_estimates(self) -> dict[str, Any]:
        return {f"spectra.{name}": value for name, value in self._asdict().items()}


def _for_peaks_like(typical: Resolved) -> dict[str, Any]:
    """The windows of local maxima. A cubic filter about as long as a peak is wide keeps its height."""
    learnt: dict[str, Any] = {"peaks.half_window": max(1, round(typical.peak_points))}
    half_window = round(typical.peak_points * 2 / 3)
    learnt |= {"smooth.half_window": half_window} if half_window > 1 else {"smooth.method": "none"}
    if typical.step > _COARSEST_BAYES_STEP:  # an apex may move by a point
        learnt["bin.tolerance"] = f"{COARSEST_STEP}Da"
    if typical.resolving_power > _HIGHEST_RESOLVING_POWER:
        width = 1e6 / typical.resolving_power
        learnt |= {key: f"{max(times * width, least):.0f}ppm" for key, (times, least) in _TOLERANCES.items()}
    return learnt


def _obstacle(typical: Resolved, pixels: int) -> str | None:
    if typical.step > _COARSEST_BAYES_STEP:
        return "the points are too far apart"
    if typical.resolving_power > _HIGHEST_RESOLVING_POWER:
        return "the peaks are too narrow"
    if typical.are_peptides < 0.5:
        return "the masses are not those of peptides"
    return "there are too many pixels" if pixels > _MOST_PIXELS else None


class Choice(NamedTuple):
    """What the user has set. `done` are the defaults that leave out the steps which the spectra have had."""

    preset: str | None
    config: ConfigFile | None
    settings: Mapping[str, Any] | None
    done: Mapping[str, Any] = {}

    def given(self) -> MaldiParams:
        return self._over({})

    def suited_to(self, found: Finding) -> MaldiParams:
        given = self.given()
        kind = given.spectra.kind or found.kind
        if given.peaks.method == "bayes":
            params = self._over({**DEFAULTS_BY_KIND[REFLECTOR], **BAYES_DEFAULTS, "spectra.kind": kind})
            if params.transform.method != "none":
                raise UsageError(
                    "peaks.method=bayes models the intensities as they are, so transform.method must be none"
                )
            return params
        defaults = {**DEFAULTS_BY_KIND[kind], "spectra.kind": kind}
        if kind == REFLECTOR and not self.against_bayes(found):
            return self._over(defaults | BAYES_DEFAULTS | {"bayes.unsuitable": "local-maximum"})
        # A ratio that the user gives refers to the usual noise.
        if kind == REFLECTOR and ("peaks.snr" in self._keys() or self._range(found) < _SHORTEST_SMOOTHED_RANGE):
            defaults |= _CONSTANT_NOISE
        return self._over(defaults | dict(found.learnt if kind in (found.kind, PEAK_LIST) else {}))

    def against_bayes(self, found: Finding) -> str | None:
        """Why reflector profiles get local maxima, unless the user asks for Bayesian detection."""
        given, keys = self.given(), self._keys()
        deciding = ["peaks.method", *["transform.method"] * (given.transform.method != "none")]
        deciding += [] if any(key.startswith("bayes.") for key in keys) else _OF_LOCAL_MAXIMA
        if key := next((key for key in deciding if key in keys), None):
            return f"{key} is set"
        if self.done:
            return "the spectra have been processed"
        return "the m/z range is too short" if self._range(found) < _SHORTEST_RANGE else found.obstacle

    def _keys(self) -> list[str]:
        return keys_given(self.preset, self.config, self.settings)

    def _range(self, found: Finding) -> float:
        trim = self.given().trim
        return min(found.span[1], trim.mz_max or np.inf) - max(found.span[0], trim.mz_min or 0)

    def _over(self, defaults: Mapping[str, Any]) -> MaldiParams:
        return resolve(MaldiParams, self.preset, self.config, self.settings, {**defaults, **self.done})


def choose_steps(choice: Choice, spectra: SpectrumSet) -> None:
    """The spectra have been surveyed."""
    job, runs = spectra.job, spectra.usable()
    span = [float(np.median(spectra.column(end))) for end in ("mz_min", "mz_max")]
    pixels = sum(bool(spectra.spots[run].position) for run in runs)
    found = Finding.of([spectra.facts[run]["traits"] for run in runs], span, pixels)
    if choice.suited_to(found).takes_peak_lists:
        found = found._replace(learnt=learnt_defaults(spectra))
    job.settle(params := choice.suited_to(found))
    job.estimated |= found.as_estimates()
    job.summary.append(_in_words(choice, found, params))
    _flag_other_kinds(spectra, found.kind, "most of the others are")


def _in_words(choice: Choice, found: Finding, params: MaldiParams) -> str:
    subject = "The pixels of the image" if found.pixels else "The spectra"
    what = f"{subject} are {_NAMES[found.kind]}s" + ", with resolved isotopes" * (found.kind == REFLECTOR)
    kind, given = params.spectra.kind or found.kind, choice.given()
    if kind != found.kind:
        what += f", but are taken for {_NAMES[kind]}s, as spectra.kind is set"
    if params.peaks.method == "bayes":
        return f"{what}. Peaks are found by Bayesian detection; peaks.method or spectra.kind overrides that."
    if kind == REFLECTOR:
        why = choice.against_bayes(found)
        return (
            f"{what}. Peaks are local maxima, not Bayesian, since {why}; peaks.method or spectra.kind overrides that."
        )
    steps = "They get MALDIquant's steps" if kind == LINEAR else "Each of their points is taken as a peak"
    return f"{what}. {steps}" + ("." if given.spectra.kind else "; spectra.kind overrides that.")


def compare_kinds(spectra: SpectrumSet, trained: StoredResult) -> None:
    """Flags the spectra that are unlike those of the result whose steps they get."""
    if found := Finding.stored_in(trained):
        spectra.job.estimated |= found.as_estimates()
    if kind := found.kind if found else _kind_in_earlier_version(trained):
        _flag_other_kinds(spectra, kind, "the result's steps and features are those of")


def _kind_in_earlier_version(stored: StoredResult) -> Kind | None:
    """As far as its tables tell."""
    if stored.manifest["parameters"].get("peaks.method") == "bayes":
        return REFLECTOR
    if stored.damaged_files():
        return None
    rows = stored.read("spectra", ["points", "mz_min", "mz_max", "regular"]).dropna()
    is_coarse = (rows["mz_max"] - rows["mz_min"]) / rows["points"] > COARSEST_STEP
    return LINEAR if (is_coarse & rows["regular"].astype(bool)).mean() > 0.5 else None


def _flag_other_kinds(spectra: SpectrumSet, kind: Kind, whose: str) -> None:
    kinds = np.array([spectra.facts[run]["traits"].kind for run in spectra.usable()], object)
    for other in sorted(set(kinds) - {kind, None}):
        spectra.flag(kinds == other, f"it is a {_NAMES[other]}, but {whose} {_NAMES[kind]}s")
        strays = counted(int((kinds == other).sum()), _NAMES[other])
        spectra.job.summary.append(f"The kinds are mixed: {strays} among {_NAMES[kind]}s. Process each kind apart.")
