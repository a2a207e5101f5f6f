"""Features that another tool has found, in any supported format.

One run of a file that holds several is addressed as "FILE#RUN", which is how `discover.find_runs` lists it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from mslib.errors import InputError
from mslib.io.features import apml, feature_tables, featurexml
from mslib.io.features.feature_tables import EXPECTED, MAX_CHARGE, Columns
from mslib.io.files import names
from mslib.io.files.discover import is_raw_run
from mslib.io.files.parts import holder, split_run
from mslib.io.files.streams import HEAD_BYTES, ROOT_BYTES, read_head
from mslib.io.files.unread import format_of
from mslib.io.raw import tabular
from mslib.io.raw.runs import raw_format
from mslib.io.tables.sources import is_folder, is_from_a_dataframe, read_heading
from mslib.io.xml import xml_scan

if TYPE_CHECKING:
    import pandas as pd

NO_INTENSITY = "features with no positive intensity dropped"
MAYBE_MINUTES = "times read as seconds, though short enough to be minutes (if so, name the column 'rt [min]')"

_XML_FORMATS = {"featureMap": "featureXML", "apml": "APML"}
XML_EXTENSIONS = (".featurexml", ".apml")
_SHORT_RUN = 200  # empirical: times that all lie below this are more likely minutes than seconds


def is_feature_list(path: str) -> bool:
    """Whether an input is to be read with `read_features`, and not as a raw run."""
    file = holder(path)
    is_named = names.extension(file) in names.TABLES + XML_EXTENSIONS
    try:
        if is_raw_run(file) or format_of(file) or tabular.table_format(file):
            return False
        return is_folder(file) or (raw_format(file) is None and (is_named or sniff(file).holds_features))
    except InputError:
        return is_named


class Sniffed(NamedTuple):
    holds_features: bool
    names_runs: bool  # so it may hold several
    lacks_a_column: bool = False  # it has m/z, but no time or no intensity


def sniff(path: str) -> Sniffed:
    """What the start of a file shows."""
    if root := _xml_root(path, ROOT_BYTES):
        return Sniffed(root in _XML_FORMATS, root == "apml")
    layout = read_heading(path, EXPECTED)
    if layout.header is None:
        return Sniffed(layout.width in (3, 4), False)
    missing = feature_tables.missing_columns(layout.header)
    holds_features = not missing and not feature_tables.is_search_result(layout.header)
    return Sniffed(holds_features, feature_tables.names_runs(layout.header), missing in (["rt"], ["intensity"]))


def list_format(path: str) -> str:
    root = _xml_root(path)
    if root and root not in _XML_FORMATS:
        raise InputError(path, f"it is XML with the root <{root}>, not mzML, mzXML, featureXML or APML")
    return _XML_FORMATS[root] if root else feature_tables.dialect(read_heading(path, EXPECTED).header).name


def read_features(path: str, notes: Counter[str] | None = None) -> pd.DataFrame:
    """One run's features: mz, rt (seconds), charge (0 unknown), intensity, polarity (0 unknown), and, NaN where they
    are not known, rt_start, rt_end and quality (0 to 1)."""
    import pandas as pd  # slow to import, and finding the inputs does not need it

    file, run = split_run(path)
    runs = dict(read_runs(file, run))
    pa.default_memory_pool().release_unused()  # Arrow would keep what the text took, several times the file
    if run is None and len(runs) > 1:
        raise InputError(file, f"it holds {len(runs)} runs, which have to be read one at a time")
    if run is not None and run not in runs:
        raise InputError(file, f"it has no run '{run}'")
    notes = Counter() if notes is None else notes
    features = tidy(file, runs.popitem()[1] if run is None else runs.pop(run), notes)
    note_short_times(file, features["rt"], notes)
    return pd.DataFrame(features, copy=False)


def run_names(file: str) -> list[str]:
    return [run for run, _ in read_runs(file)] if _xml_root(file) else feature_tables.run_names(file)


def read_runs(file: str, run: str | None = None) -> Iterator[tuple[str, Columns]]:
    """Given a `run`, the others may be left out."""
    if _xml_root(file) is None:
        return feature_tables.read_runs(file, run)
    return apml.read_apml(file) if list_format(file) == "APML" else featurexml.read_featurexml(file)


def tidy(file: str, columns: Columns, notes: Counter[str]) -> Columns:
    """Checked columns, without features that lack an intensity. Empties `columns`, to save memory."""
    kept = columns["intensity"] > 0
    if len(kept) and not kept.any():
        raise InputError(file, "none of its features has a positive intensity")
    if not kept.all():
        notes[NO_INTENSITY] += int((~kept).sum())
    absent = np.broadcast_to(np.nan, len(kept))
    values = {name: columns.pop(name, absent)[kept] for name in feature_tables.SPELLINGS}
    charge, quality = np.nan_to_num(values["charge"]), values["quality"]
    if (values["mz"] <= 0).any() or (np.abs(charge) > MAX_CHARGE).any() or not np.isfinite(values["rt"]).all():
        raise InputError(file, "a feature has an impossible m/z, time or charge")
    if not (quality > 0).any() or (quality > 1).any():  # on a scale of the tool's own
        values["quality"] = absent[kept]
    # Most tools drop the sign, so a positive charge tells the polarity only beside negative ones.
    polarity = np.sign(charge) * (charge < 0).any() if (charge > 0).any() else np.full(len(charge), -1.0 * charge.any())
    values |= {name: columns.pop(name)[kept] for name in feature_tables.OWN_COLUMNS if name in columns}
    if (stated := np.sign(np.nan_to_num(values.get("polarity", 0)))).any():
        polarity = stated
    return values | {"charge": np.abs(charge).astype(np.int32), "polarity": polarity.astype(np.int8)}


def note_short_times(file: str, rt: np.ndarray, notes: Counter[str]) -> None:
    is_doubtful = len(rt) and rt.max() < _SHORT_RUN and not is_from_a_dataframe(file) and _xml_root(file) is None
    if is_doubtful and not feature_tables.states_time_unit(read_heading(file, EXPECTED).header):
        notes[MAYBE_MINUTES] += len(rt)


def _xml_root(path: str, size: int = HEAD_BYTES) -> str | None:
    return None if is_folder(path) else xml_scan.root_name(read_head(path, size))
