"""The stage of `mslib maldi --compounds`.

Markers are sought among all of a sample's detected peaks. So a rare one is found though it is no feature, and the
matrix does not depend on the list.
"""

from __future__ import annotations

from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import counted
from mslib.align.compounds import match_ions, names_of
from mslib.align.mz.markers import HALFWAY, find_markers
from mslib.io.compounds import CompoundList
from mslib.params.base import Tolerance
from mslib.params.maldi import PEAK_LIST, REFLECTOR, MaldiParams
from mslib.pipelines.maldi.recipe import Recipe
from mslib.pipelines.maldi.spectrum_qc import SpectrumSet
from mslib.pipelines.maldi.tasks import Measured, lists_of, merged
from mslib.pipelines.molecules.compound_list import TABLE, filled_tolerances
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.store import Draft, StoredResult, read_frame
from mslib.spark.shelf import Shared
from mslib.spectrum.noise import mad

# The constants are empirical.
_RESOLVED_PPM, _UNRESOLVED_PPM = 100.0, 1000.0  # the least tolerances: what external calibration commonly leaves
_WIDEST_RESOLVED = 0.3  # Da
_SPREADS = 3  # of the spectra's calibration errors
_HIGHEST_RESOLVED_MZ = 6000.0  # a peak list that goes further is from linear mode
_ABOVE_CHANCE = 1.5  # times the decoys' rate, below which a list is not credible
_BATCHES_IN_A_TASK = 8
_OUTSIDE = "outside the m/z range"


class Search(NamedTuple):
    ions: pd.DataFrame  # one for each entry, with its tolerance and its `feature_id`
    is_resolved: bool


class _Batch(NamedTuple):
    part: int
    samples: dict[int, str]  # by number
    peaks: str
    cells: str


def report_markers(
    job: Job, listed: CompoundList, spectra: SpectrumSet, measured: Measured, trained: StoredResult | None
) -> None:
    """For a build, whose other tables have been written."""
    with job.stage("compounds"):
        search = prepare_search(job, listed, measured.recipe, spectra, trained or job.draft.view({"estimated": {}}))
        write_markers(job, search, spectra, measured)
        sum_up(job)


def prepare_search(
    job: Job, listed: CompoundList, recipe: Recipe, spectra: SpectrumSet | None, first: StoredResult
) -> Search:
    """Stores the list, and names the features. The tolerance is that of the result that came `first`, if it has one."""
    params: MaldiParams = job.plan.params
    if spectra and "compounds" not in first.manifest["estimated"]:
        job.estimated |= _estimates(params, spectra, first.read("spectra"))
    else:
        job.estimated |= {name: dict(first.manifest["estimated"][name]) for name in ("compounds", "listed")}
    is_resolved = job.estimated["listed"]["resolved"]
    job.draft.write(TABLE, listed.ions)
    ions = listed.ions.drop_duplicates("entry", ignore_index=True)  # of a formula's two ions, the positive is first
    if not is_resolved and (computed := int((ions["mz_rounding"] == 0).sum())):
        job.warnings.append(
            f"The m/z of {counted(computed, 'listed formula')} is monoisotopic, but these spectra do not resolve "
            "isotopes, so a peptide's peak lies about 640 ppm higher. List the average m/z without a formula."
        )
    mz, charge = ions["mz"].to_numpy(), np.maximum(ions["charge"].to_numpy(), 1)
    estimate = Tolerance.parse(job.estimated["compounds"]["mz_tolerance"]).at(mz)
    if is_resolved:
        estimate = np.minimum(estimate, _WIDEST_RESOLVED / charge)
    ions = filled_tolerances(ions, params.compounds.mz_tolerance, estimate, HALFWAY / charge if is_resolved else np.inf)
    return Search(_name_features(job.draft, ions, recipe), is_resolved)


def _estimates(params: MaldiParams, spectra: SpectrumSet, table: pd.DataFrame) -> dict[str, dict[str, object]]:
    """Alignment leaves the error that the spectra share. How much their calibrations differ is the measure of that."""
    kinds = Counter(spectra.facts[run]["kind"] for run in spectra.usable())
    kind = PEAK_LIST if params.takes_peak_lists else max(sorted(kinds), key=kinds.__getitem__)
    is_resolved = REFLECTOR in (kind, params.spectra.kind) or params.peaks.method == "bayes"
    is_resolved |= kind == PEAK_LIST and bool(table["mz_max"].median() <= _HIGHEST_RESOLVED_MZ)
    aligned = table.dropna(subset="shift_ppm")
    spread = np.hypot(mad(aligned["shift_ppm"].to_numpy()), aligned["residual_ppm"].median()) if len(aligned) else 0.0
    middle = table[["mz_min", "mz_max"]].median().mean()
    widest = np.inf if is_resolved else 1e6 * params.bin.tolerance.at(middle) / middle
    ppm = max(_RESOLVED_PPM if is_resolved else _UNRESOLVED_PPM, min(_SPREADS * spread, widest))
    return {"compounds": {"mz_tolerance": str(Tolerance(round(ppm), "ppm"))}, "listed": {"resolved": is_resolved}}


def _name_features(draft: Draft, ions: pd.DataFrame, recipe: Recipe) -> pd.DataFrame:
    """Gives the ions with their nearest feature. A fixed bin is named by the listed m/z values that it holds."""
    consensus, sought = draft.view().read("consensus"), ions
    if fixed := recipe.fixed_bins():
        centres = np.append(fixed.bins.mz, np.inf)[fixed.bin_of(ions["mz"].to_numpy())]
        sought = ions.assign(mz=centres, mz_tolerance=recipe.params.bin.width / 2)
    features = consensus[["feature_id", "mz"]]
    draft.write("consensus", consensus.assign(name=names_of(sought, features)))
    return ions.join(match_ions(sought, features).groupby("ion")["feature_id"].first())


def write_markers(job: Job, search: Search, spectra: SpectrumSet, measured: Measured) -> None:
    """Adds the measured samples to the table `compounds`, a part for each batch."""
    first, names = max(job.draft.view().layers("compounds"), default=-1) + 1, spectra.sample_names
    batches = [
        _Batch(first + place, {it.number: names[it.number] for it in batch.samples}, peaks.path, cells)
        for place, (batch, peaks, cells) in enumerate(zip(measured.batches, measured.peaks, measured.cells))
    ]
    rows = sum(it.rows for it in measured.peaks) + len(names) * len(search.ions)
    job.engine.map(
        "Listing compounds",
        partial(_write_part, job.draft, job.engine.share(search), measured.recipe, measured.feature_mz),
        batches,
        per_task=_BATCHES_IN_A_TASK,
        on_driver=fits_driver(rows, "MALDI peaks handled"),
    )


def _write_part(draft: Draft, shared: Shared[Search], recipe: Recipe, feature_mz: np.ndarray, batch: _Batch) -> None:
    ions, is_resolved = shared.value
    peaks = _peaks_with_features(recipe, feature_mz, batch).sort_values(["owner", "mz"], ignore_index=True)
    peaks["height"] = peaks["intensity"] ** (2 if recipe.params.transform.method == "sqrt" else 1)
    rows = find_markers(ions, peaks, np.array(list(batch.samples)), is_resolved)
    found, listed = peaks.reindex(rows["peak"]).set_axis(rows.index), ions.iloc[rows["ion"]].set_axis(rows.index)
    table = rows.join(listed[["name", "adduct", "entry", "internal_standard"]]).assign(
        sample=rows["owner"].map(batch.samples),
        feature_id=found["feature"].where(found["feature"] >= 0).where(rows["peak"] >= 0, listed["feature_id"]),
        mz=found["mz"],
        intensity=found["intensity"],
        filled=False,
        reason=rows["reason"].where((rows["peak"] >= 0) | listed["mz"].between(*recipe.span), _OUTSIDE),
        mz_listed=listed["mz"],
        mz_error=1e6 * (found["mz"] / listed["mz"] - 1),
    )
    draft.write("compounds", table, batch.part)


def _peaks_with_features(recipe: Recipe, feature_mz: np.ndarray, batch: _Batch) -> pd.DataFrame:
    """All detected peaks. One that belongs to a feature is as in the table `peaks`."""
    owners = list(batch.samples)
    found = [merged(recipe, lists) for lists in lists_of(batch.peaks, owners)]
    mz, intensity = map(np.concatenate, zip(*found))
    owner = np.repeat(np.array(owners, np.int32), [len(it[0]) for it in found])
    peaks = pd.DataFrame({"owner": owner, "mz": mz, "intensity": intensity})
    if fixed := recipe.fixed_bins():
        return peaks.assign(feature=pd.Index(fixed.bin_of(feature_mz)).get_indexer(fixed.bin_of(mz)))
    cells = read_frame(batch.cells).query("not filled").sort_values("mz")
    # Replicate lists that are merged in the study's bins may give a slightly different m/z.
    same = pd.merge_asof(cells, peaks.sort_values("mz").reset_index(), on="mz", by="owner", direction="nearest")
    return pd.concat([cells, peaks.drop(same["index"])])


def sum_up(job: Job) -> None:
    """Of the whole table."""
    parts = job.draft.view().parts("compounds", ["entry", "rank", "intensity", "ambiguous", "isotope", "decoy_rate"])
    entries = pd.concat(map(_counts, parts)).groupby("entry").sum()
    total, found = entries.sum(), int((entries["found"] > 0).sum())
    everywhere = int((entries["found"] == entries["samples"]).sum())
    share, rate = (total["found"] - total["isotope"]) / total["samples"], total["decoy_rate"] / total["samples"]
    counts = {"found": found, "everywhere": everywhere, "ambiguous": int((entries["ambiguous"] > 0).sum())}
    job.estimated["listed"] |= counts | {"entries": len(entries), "decoy_rate": rate}
    start = "Isotopes of other ions aside, the" if job.estimated["listed"]["resolved"] else "The"
    job.summary.append(
        f"Found {found:,} of {counted(len(entries), 'listed compound')}, {everywhere:,} of them in every sample. "
        f"{start} average sample has {share:.0%} of the list, and {rate:.0%} of the decoy masses."
    )
    if total["ambiguous"]:
        job.summary.append(
            f"Ambiguous matches: {total['ambiguous']:,.0f} of {total['found']:,.0f}, of which {total['isotope']:,.0f} "
            "may be an isotope of a lighter ion."
        )
    if share <= _ABOVE_CHANCE * rate:
        outcome = "The list matches hardly more often than decoy masses do" if found else "No listed compound was found"
        job.warnings.append(
            f"{outcome}. Check the list, and widen compounds.mz_tolerance if the spectra are poorly calibrated."
        )


def _counts(rows: pd.DataFrame) -> pd.DataFrame:
    best = rows.assign(samples=1, found=rows["intensity"].notna())[rows["rank"] == 1]
    return best.groupby("entry")[["samples", "found", "ambiguous", "isotope", "decoy_rate"]].sum()
