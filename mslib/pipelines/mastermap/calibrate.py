"""The step that puts aligned runs on the true m/z scale, where peptides of known mass are identified in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mslib.align.link.id_transfer import candidate_pairs
from mslib.align.rt.families import Alignment
from mslib.align.rt.mass_scale import SEARCH_PPM, recalibration_from_ids
from mslib.align.rt.warp import Warp
from mslib.mz import log_mz_ppm
from mslib.params.base import Tolerance
from mslib.params.ids import IdsParams
from mslib.pipelines.ids.pool import Matches
from mslib.pipelines.mastermap.existing import ExistingMap
from mslib.pipelines.runner import Job
from mslib.results.store import read_frame
from mslib.steps.align import Leaf

_MOST_LEAVES, _MOST_IONS = 12, 5000  # the driver reads those with the most identifications, and so many of each
_WORTH_SAYING = 1.0  # ppm; a smaller correction is left out of the summary


def calibrate(
    job: Job,
    leaves: Sequence[Leaf],
    alignment: Alignment,
    earlier: Sequence[ExistingMap],
    matches: Matches,
    params: IdsParams,
) -> Alignment:
    """Each family of aligned runs moves as a whole. The first leaves are the `earlier` MasterMaps."""
    warps, families = list(alignment.warps), np.array(alignment.families)
    names = [it.names.values() for it in earlier] + [[leaf.name] for leaf in leaves[len(earlier) :]]
    counts = np.array([sum(matches.in_run[run] for run in runs) for runs in names])
    for family in np.unique(families[counts > 0]):
        members = np.flatnonzero(families == family)
        chosen = [it for it in members[np.argsort(-counts[members], kind="stable")][:_MOST_LEAVES] if counts[it]]
        ids = matches.of_runs(job, [leaves[leaf].name for leaf in chosen if leaf >= len(earlier)])
        errors = []
        for leaf in chosen:
            if leaf < len(earlier):
                errors.append(_errors(_assigned_before(earlier[leaf]), warps[leaf]))
            else:
                errors.append(
                    _errors(_candidates(leaves[leaf], ids[ids["run"] == leaves[leaf].name], params), warps[leaf])
                )
        if correction := recalibration_from_ids(*np.concatenate(errors, axis=1)):
            for leaf in members:
                warps[leaf] = warps[leaf].then(correction)
            if family == 0:
                job.estimated["calibration_ppm"] = ppm = float(np.median(correction.ppm))
                if abs(ppm) >= _WORTH_SAYING:
                    job.summary.append(f"The identified peptides moved the m/z scale by {ppm:+.1f} ppm.")
    return replace(alignment, warps=warps)


def _candidates(leaf: Leaf, ids: pd.DataFrame, params: IdsParams) -> pd.DataFrame:
    """Features that may be identified ions: their `mz` and `rt`, and the ion's `true_mz`."""
    features = read_frame(leaf.path).assign(run=leaf.name)
    ions = ids.drop_duplicates(["peptidoform", "charge"])
    ions = ions.iloc[:: -(-len(ions) // _MOST_IONS)]
    pairs = candidate_pairs(features, ions, Tolerance(SEARCH_PPM, "ppm").at(ions["mz"].to_numpy()), params.rt_tolerance)
    return features.iloc[pairs.row].assign(true_mz=ions["mz"].to_numpy()[pairs.ion])


def _assigned_before(earlier: ExistingMap) -> pd.DataFrame:
    parts = earlier.stored.parts("identifications", ["feature_id", "mz", "rt", "mz_error"])
    ids = pd.concat(it.dropna(subset="mz_error").drop_duplicates("feature_id") for it in parts)
    return ids.assign(true_mz=ids["mz"], mz=ids["mz"] * (1 + 1e-6 * ids["mz_error"]))


def _errors(pairs: pd.DataFrame, warp: Warp) -> np.ndarray:
    """Rows of log m/z, time and error in ppm, on the common scales."""
    mz, rt, true_mz = (pairs[name].to_numpy(np.float64) for name in ("mz", "rt", "true_mz"))
    at = log_mz_ppm(mz * warp.mz_factor(mz, rt))
    return np.array([at, warp.time(rt), at - log_mz_ppm(true_mz)])
