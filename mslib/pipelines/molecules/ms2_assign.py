"""Which feature of its run an MS2 spectrum belongs to, and which of a feature's spectra is the best.

The precursor that a file states may be rounded or uncalibrated. So it only finds a peak in the survey scan, and that
peak, which is on the features' own m/z scale, finds the feature.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from mslib._arrays import ranges
from mslib.chromatogram.instrument.mass_precision import CARBON_13
from mslib.chromatogram.instrument.mz_error import TOLERANCE_SIGMAS, UNIT_RESOLUTION
from mslib.chromatogram.spool import Centroids
from mslib.io.files import fs
from mslib.mz import REFERENCE_MZ
from mslib.params.base import Tolerance
from mslib.pipelines.molecules.ms2_spool import Ms2Scan, Spool
from mslib.scans import Series

ROWS_IN_A_GROUP = 256  # of a Parquet file of spectra; so many are read to get one

# The constants are empirical.
_LEAST_PPM = 10.0  # a weak centroid against its feature's m/z, however precise the strong ones are
_ROUNDINGS = (1.0, 0.1, 0.01)  # the steps in which instruments and inclusion lists state a target
_SINGLE_PRECISION = 1e-7  # relative; many converters pass the precursor through a float32
_USUAL_WINDOW = 2.0  # m/z; where the file states none
_LEAST_PURITY = 0.01  # so that spectra whose precursor the survey scan lacks still have an order
_ISOTOPE_SPREAD = 0.004  # Da for each step; 34S lies 0.011 under twice 13C
_MOST_ISOTOPES = 3
_MASS_OF_AN_ISOTOPE = 1000  # Da; with each, one more isotope peak is about half as strong as the monoisotopic or more
_EARLY = 0.5  # peak widths. DDA often selects an ion as soon as it rises, before the start of its detected peak
_PEAK_COLUMNS = {"mz": pa.float64(), "intensity": pa.float32()}


class _Ion(NamedTuple):
    """A precursor as the survey scan shows it."""

    ion_mz: float
    purity: float
    polarity: int
    faims_cv: float


def spectra_path(stem: str) -> str:
    return f"{stem}.ms2.parquet"


def keep_spectra(
    stem: str, spool: Spool, peak_maps: Sequence[Centroids], features: pd.DataFrame, estimates: Mapping[str, float]
) -> dict[str, int]:
    """Write the best spectrum of each feature, and return how many spectra there were, and how many have a feature.

    Of those that have none, the best for each m/z and peak width of time is written too, with no `feature_mz`, because
    gap filling may yet give it one.
    """
    if not spool.scans:
        return {"spectra": 0, "assigned": 0}
    width = np.nan_to_num(estimates["peak_width"], nan=1.0)
    spectra = _described(spool, peak_maps, _ion_tolerance(estimates["mz_error_ppm"]))
    spectra = spectra.join(assign(spectra, features, _EARLY * width))
    has_feature = spectra["feature"].notna()
    others = spectra[~has_feature].assign(isotope=0)
    others = others.assign(mz_bin=np.round(others["ion_mz"], 2), rt_bin=others["rt"] // width)
    kept = [best(spectra[has_feature], ["feature"]), best(others, ["polarity", "faims_cv", "mz_bin", "rt_bin"])]
    rows = pd.concat([it for it in kept if len(it)])[spectra.columns].sort_values(["ion_mz", "rt"])
    _write(spectra_path(stem), rows.drop(columns=["feature", "low"]), spool)
    return {"spectra": len(spectra), "assigned": int(has_feature.sum())}


def best(spectra: pd.DataFrame, of: list[str], most: int = 1) -> pd.DataFrame:
    """The best of each group, in order: of the lightest isotope, then by score. The rest only breaks ties."""
    keys = [it for it in ("isotope", "score", "run", "rt") if it in spectra]
    ranked = spectra.sort_values(keys, ascending=[it != "score" for it in keys], kind="stable")
    return ranked[ranked.groupby(of, dropna=False).cumcount() < most]


def assign(spectra: pd.DataFrame, features: pd.DataFrame, margin: float) -> pd.DataFrame:
    """`feature`, `isotope`, `feature_mz` and `feature_rt` of the spectra that have one, under their index.

    Of two candidates, the monoisotopic peak wins, then the one that elutes at that time, then the nearer in m/z.
    """
    mz, charge, found = features["mz"].to_numpy(), features["charge"].to_numpy(), []
    for isotope in range(_MOST_ISOTOPES + 1):
        peak_mz = mz + isotope * CARBON_13 / np.maximum(charge, 1)
        pairs = coinciding(spectra, features.assign(mz=peak_mz), margin).assign(isotope=isotope)
        if isotope:  # its fragments are shifted, which only matters little if it is strong or came with the lightest
            spectrum, own = spectra.iloc[pairs["spectrum"]], pairs["feature"].to_numpy()
            stated = spectrum["precursor_charge"].to_numpy()
            is_fair = (mz[own] >= spectrum["low"].to_numpy()) | (mz[own] * charge[own] >= isotope * _MASS_OF_AN_ISOTOPE)
            pairs = pairs[is_fair & (charge[own] > 0) & ((stated == 0) | (stated == charge[own]))]
        found.append(pairs)
    pairs = pd.concat(found).sort_values(["isotope", "outside", "deviation", "feature"]).drop_duplicates("spectrum")
    pairs = pairs.assign(feature_mz=mz[pairs["feature"]], feature_rt=features["rt"].to_numpy()[pairs["feature"]])
    return pairs.set_index(spectra.index[pairs["spectrum"]])[["feature", "isotope", "feature_mz", "feature_rt"]]


def coinciding(spectra: pd.DataFrame, features: pd.DataFrame, margin: float = 0.0) -> pd.DataFrame:
    """The places of each `spectrum` and `feature` that agree in m/z, polarity, voltage and time.

    With their `deviation` in m/z, and by how many seconds the spectrum lies `outside` the feature's elution.
    """
    wanted = ["mz", "rt_start", "rt_end", "polarity", "faims_cv"]
    mz, start, end, polarity, voltage = features.reindex(columns=wanted).to_numpy(np.float64).T
    wanted = ["ion_mz", "tolerance", "rt", "polarity", "faims_cv"]
    ion_mz, tolerance, rt, own_polarity, own_voltage = spectra[wanted].to_numpy(np.float64).T
    order = np.argsort(mz, kind="stable")
    first, stop = np.searchsorted(mz[order], ion_mz - tolerance), np.searchsorted(mz[order], ion_mz + tolerance)
    spectrum, feature = np.repeat(np.arange(len(rt)), stop - first), order[ranges(first, stop)]
    outside = np.maximum(np.maximum(start[feature] - rt[spectrum], rt[spectrum] - end[feature]), 0)
    differs = (polarity[feature] * own_polarity[spectrum] < 0) | (np.abs(voltage[feature] - own_voltage[spectrum]) > 0)
    deviation = np.abs(mz[feature] - ion_mz[spectrum])
    pairs = pd.DataFrame({"spectrum": spectrum, "feature": feature, "deviation": deviation, "outside": outside})
    return pairs[(outside <= margin) & ~differs]


def _ion_tolerance(error_ppm: float) -> Tolerance:
    """Within which a centroid belongs to an ion."""
    if 1e-6 * error_ppm > UNIT_RESOLUTION:
        return Tolerance(min(TOLERANCE_SIGMAS * 1e-6 * error_ppm * REFERENCE_MZ, CARBON_13 / 2), "Da")
    return Tolerance(float(np.fmax(TOLERANCE_SIGMAS * error_ppm, _LEAST_PPM)), "ppm")


def _described(spool: Spool, peak_maps: Sequence[Centroids], tolerance: Tolerance) -> pd.DataFrame:
    """A row for each of the spool's scans. `low` is the lower edge of the isolation window."""
    ions = pd.DataFrame([_ion(it, peak_maps, tolerance, spool.params.mz_tolerance) for it in spool.scans])
    scans, stated = pd.DataFrame(spool.scans), pd.DataFrame([it.precursor for it in spool.scans])
    return ions.assign(
        scan=scans["id"],
        rt=scans["rt"],
        precursor_mz=stated["mz"],
        precursor_charge=stated["charge"],
        collision_energy=stated["energy"].replace(0, np.nan),
        low=stated["target"] - stated["width"] / 2,
        tolerance=tolerance.at(ions["ion_mz"]),
        score=scans["fragment_current"] * np.maximum(ions["purity"], _LEAST_PURITY),
    )


def _ion(scan: Ms2Scan, peak_maps: Sequence[Centroids], tolerance: Tolerance, stated: Tolerance) -> _Ion:
    """The survey scan's peak at the precursor's m/z; if that is rounded or hits none, the strongest one nearby."""
    precursor, (series, mz, intensity) = scan.precursor, _survey(scan, peak_maps)
    channel = series.polarity, np.nan if series.faims_cv is None else series.faims_cv
    distance, exact, rounding = np.abs(mz - precursor.mz), tolerance.at(precursor.mz), _rounding(precursor.mz)
    if not (is_near := distance <= max(exact, stated.at(precursor.mz)) + rounding).any():
        return _Ion(precursor.mz, 0.0, *channel)
    is_hit = not rounding and distance.min() <= exact
    ion_mz = mz[np.argmin(distance) if is_hit else np.argmax(intensity * is_near)]
    is_isolated = (np.abs(mz - precursor.target) <= (precursor.width or _USUAL_WINDOW) / 2) | (mz == ion_mz)
    mz, intensity, step = mz[is_isolated], intensity[is_isolated], CARBON_13 / (precursor.charge or 1)
    isotope = np.round((mz - ion_mz) / step)
    is_own = np.abs(mz - ion_mz - isotope * step) <= exact + _ISOTOPE_SPREAD * np.abs(isotope) * step
    return _Ion(ion_mz, float(intensity[is_own].sum() / intensity.sum()), *channel)


def _survey(scan: Ms2Scan, peak_maps: Sequence[Centroids]) -> tuple[Series, np.ndarray, np.ndarray]:
    """The last MS1 scan that could show the precursor. Its series tells what the MS2 scan may not."""
    own, mz, earlier = scan.series, scan.precursor.mz, []
    for peaks in peak_maps:
        series, at = peaks.series, int(np.searchsorted(peaks.rt, scan.rt, "right")) - 1
        low, high = series.window or (0, np.inf)
        is_alike = series.polarity * own.polarity >= 0 and own.faims_cv in (None, series.faims_cv)
        if at >= 0 and is_alike and low <= mz <= high:
            earlier.append((peaks, at))
    if not earlier:
        return own, np.empty(0), np.empty(0)
    peaks, at = max(earlier, key=lambda it: it[0].rt[it[1]])
    return peaks.series._replace(polarity=peaks.series.polarity or own.polarity), *peaks.scan(at)


def _rounding(mz: float) -> float:
    """By how much the value may have been rounded."""
    return next((step / 2 for step in _ROUNDINGS if abs(mz - round(mz / step) * step) <= _SINGLE_PRECISION * mz), 0.0)


def _write(path: str, rows: pd.DataFrame, spool: Spool) -> None:
    """The index has the places in the spool. The peaks of one row group are in memory at a time."""
    described = pa.Table.from_pandas(rows, preserve_index=False, nthreads=1).replace_schema_metadata()
    schema = pa.schema([*described.schema, *((name, pa.list_(kind)) for name, kind in _PEAK_COLUMNS.items())])
    with fs.open_write(path) as stream, pq.ParquetWriter(stream, schema, use_dictionary=False) as writer:
        for start in range(0, len(rows), ROWS_IN_A_GROUP):
            peaks = [spool.peaks(spool.scans[at]) for at in rows.index[start : start + ROWS_IN_A_GROUP]]
            arrays = [pa.array([it[name].copy() for it in peaks], schema.field(name).type) for name in _PEAK_COLUMNS]
            writer.write_table(pa.table([*described.slice(start, len(peaks)).columns, *arrays], schema=schema))
