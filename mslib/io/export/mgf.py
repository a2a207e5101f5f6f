"""Mascot generic format, with the keys that GNPS's feature-based networking, SIRIUS and matchms read."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import pandas as pd

from mslib.chemistry import adduct
from mslib.io.export import escape
from mslib.io.export.consensus_map import write_text

_OF_A_FEATURE = ["mz", "rt", "charge", "name", "adduct"]
_SIGNS, _MODES = {1: "+", -1: "-"}, {1: "positive", -1: "negative"}


def write(stream: BinaryIO, features: pd.DataFrame, parts: Iterable[pd.DataFrame]) -> None:
    """`features` are rows of `consensus`, and `parts` those of `ms2_spectra`."""
    features = features.set_index("feature_id").reindex(columns=_OF_A_FEATURE)
    for spectra in parts:
        pairs = zip(features.loc[spectra["feature_id"]].itertuples(), spectra.itertuples())
        write_text(stream, ("".join(_entry(*pair)) for pair in pairs))


def _entry(feature: Any, spectrum: Any) -> Iterator[str]:
    keys = {
        "FEATURE_ID": spectrum.feature_id,
        "PEPMASS": f"{feature.mz:.6f}",
        "SCANS": spectrum.feature_id,
        "RTINSECONDS": f"{feature.rt:.3f}",
        "CHARGE": f"{_charge(feature)}{_SIGNS.get(spectrum.polarity, '')}",
        "MSLEVEL": 2,
        "IONMODE": _MODES.get(spectrum.polarity),
        "ADDUCT": feature.adduct,
        "NAME": feature.name,
        "COLLISION_ENERGY": f"{spectrum.collision_energy:g}" if spectrum.collision_energy > 0 else None,
        "SOURCE_RUN": spectrum.run,
        "SOURCE_SCAN": spectrum.scan,
    }
    yield "BEGIN IONS\n"
    yield from (f"{key}={escape.one_line(str(it))}\n" for key, it in keys.items() if pd.notna(it) and it != "")
    yield from (f"{mz:.6f} {height:.7g}\n" for mz, height in zip(spectrum.mz.tolist(), spectrum.intensity.tolist()))
    yield "END IONS\n\n"


def _charge(feature: Any) -> int:
    """The tools need one. An ion without isotopes is mostly singly charged, whatever the instrument guessed."""
    has_adduct = isinstance(feature.adduct, str) and feature.adduct
    return abs(feature.charge or (adduct(feature.adduct).charge if has_adduct else 1))
