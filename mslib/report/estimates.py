"""What a job estimated from the data, in words and with units."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

_WORDS = {
    "detect.peak_width": ("Peak width at half height", "s"),
    "detect.scan_interval": ("Time between MS1 scans", "s"),
    "detect.mz_error_ppm": ("Mass precision of a typical centroid", "ppm"),
    "detect.mz_grid_ppm": ("Step of the grid that the m/z values lie on, at m/z 500", "ppm"),
    "detect.ceiling": ("Intensity at which the detector saturates", ""),
    "calibration_ppm": ("m/z recalibration from the identified peptides", "ppm"),
    "detect.noise": ("Noise or recording threshold of the centroids", ""),
    "detect.envelope_share": ("Clear elution peaks that have an isotope envelope", "%"),
    "detect.multiply_charged_share": ("Isotope envelopes with a charge above 1", "%"),
    "align.mz_spread_ppm": ("m/z difference between two aligned runs (standard deviation)", "ppm"),
    "align.rt_spread": ("Retention-time difference between two aligned runs (standard deviation)", "s"),
    "link.mz_scatter_ppm": ("m/z precision of a linked feature", "ppm"),
    "link.rt_scatter": ("Retention-time precision of a linked feature", "s"),
    "link.mz_tolerance": ("m/z tolerance for linking features", ""),
    "link.rt_tolerance": ("Retention-time tolerance for linking features", "s"),
    "link.charge_agreement": ("Linked features that agree in charge", "%"),
    "groups.chance_rate": ("Grouped ions that are grouped by chance", "%"),
    "groups.grouped_share": ("Consensus features that are in an ion group", "%"),
    "groups.mz_scatter_ppm": ("Precision of the mass difference between a compound's ions", "ppm"),
    "groups.rt_scatter": ("Precision of the apex difference between a compound's ions", "s"),
    "compounds.mz_tolerance": ("m/z tolerance for listed compounds", ""),
    "extraction.list_rows": ("The rows of the peak lists were read as", ""),
    "peaks.mz_tolerance": ("m/z tolerance within a peak", ""),
    "peaks.rt_tolerance": ("Retention-time tolerance within a peak", "s"),
    "peaks.max_shift": ("Largest retention-time shift between runs", "s"),
    "peaks.min_features": ("Minimum number of centroids in a peak", ""),
    "peaks.max_width": ("Maximum peak width", "s"),
    "peaks.peak_width": ("Typical peak width", "s"),
    "screen.chromatograms": ("Extracted ion chromatograms were built from", ""),
    "mqi_threshold": ("MQI threshold for a compound-related chromatogram", ""),
    "trim.mz_min": ("Lowest m/z that is used", ""),
    "trim.mz_max": ("Highest m/z that is used", ""),
    "filter.by": ("Sample groups for the peak frequency filter", ""),
    "filter.min_frequency": ("Samples in which a peak must be found", "%"),
    "bin.reference": ("Reference sample for binning", ""),
    "min_samples": ("Minimum number of samples for a consensus feature's profile", ""),
    "charge_mz_tolerance": ("Mass tolerance between a peptide's charge states", ""),
    "charge_rt_tolerance": ("Retention-time tolerance between a peptide's charge states", "s"),
    "clusters": ("Profile clusters", ""),
    "fold_by": ("Groups of samples that stay together in the folds", ""),
    "features": ("Features that the classifier uses", ""),
}
# The summary or a plot gives these.
_SHOWN_ELSEWHERE = (
    "detect.mz_scatter_ppm",
    "gaps.",
    "listed.",
    "link.links",
    "link.wrong_share",
    "mixtures.",
    "spectra.",
    "accuracy",
    "repeats",
)


def estimates(record: Mapping[str, Any]) -> pd.DataFrame:
    """What the user has set is not an estimate. One that has no words here goes by its key."""
    rows = []
    for key, value in _flattened(record["estimated"]):
        is_given = record["parameters"].get(key, "auto") != "auto"
        if not (value is None or isinstance(value, list) or is_given or key.startswith(_SHOWN_ELSEWHERE)):
            words, unit = _WORDS.get(key, (key, ""))
            rows.append((words, _with_unit(value, unit), key if key in record["parameters"] else ""))
    return pd.DataFrame(rows, columns=["estimate", "value", "to override, set"])


def _flattened(nested: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in nested.items():
        yield from _flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else [(prefix + key, value)]


def _with_unit(value: Any, unit: str) -> str:
    if isinstance(value, str):
        return re.sub(r"^([\d.e+-]+)(ppm|Da)$", r"\1 \2", value)
    if unit == "%":
        return f"{value:.1%}".replace(".0%", "%")
    return f"{value:,.0f} {unit}".strip() if abs(value) >= 100 else f"{value:.3g} {unit}".strip()
