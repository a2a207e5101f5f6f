"""The sequence tables of instruments: Xcalibur's, and the like of MassLynx, MassHunter, SCIEX OS and LabSolutions."""

from __future__ import annotations

import re

import pandas as pd

from mslib.io.samples.columns import control_kinds
from mslib.io.samples.design import plain_numbers
from mslib.io.samples.headings import SAMPLE_COLUMNS, heading, headings
from mslib.io.samples.reading import Reading

_POSITIONS = ("position", "vial", "vial position", "vial pos", "sample position", "sample location", "bottle")
_VOLUMES = ("inj vol", "inj volume", "injection volume", "inject volume")
_METHODS = ("instrument method", "inst meth", "method", "method file", "acq method", "ms method", "ms file")
_FOLDERS = ("path", "data path", "result path")
_FEWEST_SIGNS = 2  # of those four kinds of column; a user's own sheet may well have one
# With a tray, as in R:A1, P1-A1 and 1:A,1. A bare C1 may as well be a control.
_ON_A_TRAY = re.compile(r"(\w{1,8}:|[ps]\d-)[a-p]?[,-]?\d{1,3}|vial ?\d+", re.IGNORECASE)


def read_sequence(reading: Reading, is_declared: bool) -> bool:
    """The instrument works down the table, so the rows are in the order of injection."""
    cells = reading.cells
    signs = sum(heading(cells, *names) is not None for names in (_POSITIONS, _VOLUMES, _METHODS, _FOLDERS))
    is_the_users = reading.key.lower() == "run" or heading(cells, "sample") is not None
    if not is_declared and (signs < _FEWEST_SIGNS or is_the_users):
        return False
    reading.kind = "an instrument's sequence"
    if "order" not in reading.roles:
        rows = pd.Series([str(row + 1) for row in cells.index], cells.index, object)
        reading.state("order", rows, origin="the rows")
    if not heading(cells, "sample"):
        reading.roles.pop("sample", None)
        if names := [name for name in headings(cells, *SAMPLE_COLUMNS) if _names_samples(reading, cells[name])]:
            reading.take("sample", names[0])
    return True


def _names_samples(reading: Reading, names: pd.Series) -> bool:
    """Operators leave these columns at a default, or fill them with the row's number or the vial's position."""
    controls, given = control_kinds(reading.values("type")), names[names != ""]
    of_study = given[controls[given.index] == ""]
    is_constant = given.nunique() < 2 or (len(of_study) > 1 and of_study.nunique() == 1)
    is_counter = given.is_unique and all(it.isdecimal() for it in plain_numbers(given))
    if is_constant or is_counter or controls[given.index].groupby(given).nunique().max() > 1:
        return False
    column = heading(reading.cells, *_POSITIONS)
    places = reading.cells[column][given.index] if column else [""] * len(given)
    at_place = [bool(_ON_A_TRAY.fullmatch(it)) or _bare(at).endswith(_bare(it) or it) for it, at in zip(given, places)]
    return 2 * sum(at_place) <= len(given)


def _bare(text: str) -> str:
    return re.sub(r"[\W_]", "", text.lower())
