"""Whether a MasterMap can be believed and, if not, the likely cause and the setting to try."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mslib._wording import some
from mslib.align.rt.families import Alignment
from mslib.align.rt.guide_tree import BLANK
from mslib.chromatogram.instrument.mz_error import MIN_MZ_SCATTER, TOLERANCE_SIGMAS, UNIT_RESOLUTION
from mslib.mz import REFERENCE_MZ
from mslib.params.base import Tolerance
from mslib.params.detect import DetectParams
from mslib.params.mastermap import LinkParams
from mslib.params.pda import PdaPeakParams
from mslib.steps.align import Leaf
from mslib.steps.findings import Findings

# In the real studies tested, a third or more of the values have a partner in another run.
FEW_SHARED = 0.1
# Real digests have isotopes for two clear peaks in three or more, and a charge above 1 for three envelopes in four.
FEW_ENVELOPES, MOSTLY_ENVELOPES, FEW_MULTIPLY_CHARGED = 0.35, 0.9, 0.15
NOISY_HEIGHT = 10.0  # detection limits; the usual limit of quantification
UNLIKE_SCATTER = 4.0  # times or parts of the median run's; those of one real study differ by less than half


def check_detection(findings: Findings, estimates: pd.DataFrame, features: int, params: DetectParams) -> None:
    """`estimates` has a row for each raw run, and `features` is the number that they hold."""
    typical = findings.estimated["detect"]
    narrow = _too_narrow(typical, params)
    dropped = _lone_peaks_dropped(typical) if params.envelope == "required" else None
    if not features:
        findings.distrust("No features were found", narrow or _strict_limits(params) or dropped or _no_peaks(typical))
    elif narrow:
        findings.distrust("Many ions cannot have been traced", narrow)
    elif typical.get("mz_scatter_ppm", np.inf) <= 1.01e6 * MIN_MZ_SCATTER and not params.mz_tolerance:
        findings.distrust(
            f"The estimate of the m/z scatter is at its floor of {1e6 * MIN_MZ_SCATTER:g} ppm",
            "The m/z values may have been rounded or copied between scans. Try --set detect.mz_tolerance=10ppm, or "
            "your instrument's accuracy.",
        )
    elif dropped:
        findings.warnings.append(dropped)
    if features and not params.mz_tolerance and "mz_scatter_ppm" in typical:
        _compare_runs(findings, estimates["mz_scatter_ppm"].dropna())


def _too_narrow(typical: Mapping[str, float], params: DetectParams) -> str | None:
    scatter = typical.get("mz_scatter_ppm", 0.0)
    if params.mz_tolerance and _in_ppm(params.mz_tolerance) < scatter:
        return (
            f"detect.mz_tolerance is {params.mz_tolerance}, but the centroids of one ion scatter by {scatter:.2g} ppm. "
            "Leave it out, and it is estimated."
        )
    return None


def _strict_limits(params: DetectParams) -> str | None:
    given = [f"detect.{name}" for name in ("noise", "min_height", "min_scans") if getattr(params, name)]
    return f"The likely cause is the value given for {' or '.join(given)}. Try without." if given else None


def _lone_peaks_dropped(typical: Mapping[str, float]) -> str | None:
    """Advice for runs whose peaks lack envelopes. Only their charges tell small molecules from peptides."""
    envelopes, multiply_charged = typical.get("envelope_share", 1.0), typical.get("multiply_charged_share", 0.0)
    lost = f"{1 - envelopes:.0%} of the clear peaks were dropped because they have no isotope envelope"
    if typical.get("mz_scatter_ppm", 0.0) > 1e6 * UNIT_RESOLUTION and envelopes < MOSTLY_ENVELOPES:
        return f"These runs look like unit resolution, and {lost}. --preset small-molecule keeps them."
    if multiply_charged < FEW_MULTIPLY_CHARGED and envelopes < MOSTLY_ENVELOPES:
        return f"These runs look like small molecules, and {lost}. --preset small-molecule keeps them."
    if envelopes < FEW_ENVELOPES:
        return (
            f"{lost}. The spectra may have been deisotoped or cut at a high threshold: convert them again without "
            "such filters, or --set detect.envelope=optional."
        )
    return None


def _no_peaks(typical: Mapping[str, float]) -> str:
    if "peak_width" not in typical:
        return "The runs have too few MS1 scans or points to hold a peak; mslib inspect shows what they hold."
    return (
        "No ion rises and falls in these runs, as in direct infusion or a blank. If their m/z is imprecise, try "
        "--set detect.mz_tolerance=50ppm, or your instrument's accuracy."
    )


def _compare_runs(findings: Findings, scatter: pd.Series) -> None:
    usual = scatter.median()
    if len(odd := scatter[np.abs(np.log(scatter / usual)) > np.log(UNLIKE_SCATTER)]):
        names = some((f"{run} ({it:.2g} ppm)" for run, it in odd.items()), 3)
        findings.warnings.append(
            f"The m/z scatter of {names} is far from the median run's {usual:.2g} ppm. "
            "If all runs were measured and converted alike, the estimate has failed: "
            f"--set detect.mz_tolerance={TOLERANCE_SIGMAS * usual:.0f}ppm gives all runs the same."
        )


def count_sharing(rows: pd.DataFrame, is_blank: np.ndarray) -> Counter[str]:
    """How many detected values the samples have in a block of the MasterMap, and how many of them have a partner."""
    counted = ~rows["filled"].to_numpy(bool) & ~is_blank[rows["run"].to_numpy(np.int64)]
    sizes = np.unique(rows["feature_id"].to_numpy()[counted], return_counts=True)[1]
    return Counter(detected=int(sizes.sum()), shared=int(sizes[sizes > 1].sum()))


def check_sharing(
    findings: Findings,
    total: Counter[str],
    leaves: Sequence[Leaf],
    alignment: Alignment,
    stated: LinkParams | PdaPeakParams,
) -> None:
    """`total` is the sum of `count_sharing` over the blocks, and `stated` has the tolerances that the user gave."""
    samples = [at for at, leaf in enumerate(leaves) if leaf.priority != BLANK and leaf.summary["features"]]
    has_replicates = len(samples) > len({leaves[at].fraction for at in samples})  # fractions need share nothing
    is_unaligned = 2 * len({alignment.families[at] for at in samples}) > max(len(samples), 2)
    if has_replicates and total["shared"] < FEW_SHARED * total["detected"]:
        share = total["shared"] / total["detected"]
        symptom = f"Only {share:.1%} of the values have" if total["shared"] else "No value has"
        findings.distrust(
            f"{symptom} a partner in another run", _why_unshared(findings, alignment, is_unaligned, stated)
        )


def _why_unshared(
    findings: Findings, alignment: Alignment, is_unaligned: bool, stated: LinkParams | PdaPeakParams
) -> str:
    link = stated if isinstance(stated, LinkParams) else None
    section = "link" if link else "peaks"
    if stated.mz_tolerance and _in_ppm(stated.mz_tolerance) < alignment.mz_spread:
        return _narrower(f"{section}.mz_tolerance", str(stated.mz_tolerance), f"{alignment.mz_spread:.2g} ppm")
    if stated.rt_tolerance and stated.rt_tolerance < alignment.rt_spread:
        return _narrower(f"{section}.rt_tolerance", f"{stated.rt_tolerance:g} s", f"{alignment.rt_spread:.1f} s")
    links = findings.estimated.get("link", {})
    if is_unaligned:
        return (
            "The runs could not be aligned, so they may differ in method or polarity, or be fractions, which the "
            "sheet's column fraction would say. If they do hold "
            f"the same analytes, --set {section}.mz_tolerance and {section}.rt_tolerance to how far they differ."
        )
    if link and links["links_cut"] > links["links"]:
        wider = min(max(10 * link.max_q, 0.05), 0.5)
        return f"Most links were cut as uncertain. --set link.max_q={wider:g} keeps more."
    if not findings.estimated.get("detect"):
        return "The runs align, so most of what they list is probably noise. Try a higher intensity threshold."
    return (
        "The runs align, so most features are probably noise. Try --set "
        f"detect.min_height={NOISY_HEIGHT * findings.estimated['detect']['noise']:.0f}."
    )


def _narrower(setting: str, value: str, spread: str) -> str:
    return f"{setting} is {value}, but aligned runs differ by {spread}. Leave it out, and it is estimated."


def _in_ppm(tolerance: Tolerance) -> float:
    return 1e6 * tolerance.at(REFERENCE_MZ) / REFERENCE_MZ
