"""The list of `--compounds`: names with an m/z, or with a formula or mass and an adduct, and optionally a time."""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from mslib._warnings import warn
from mslib._wording import quoted, some
from mslib.chemistry import Adduct, Molecule, adduct, molecule
from mslib.errors import InputError, UsageError
from mslib.io.files import fs
from mslib.io.tables.layout import split_name
from mslib.io.tables.numbers import MISSING
from mslib.io.tables.sources import open_table
from mslib.io.tables.table import Table

T = TypeVar("T")

# With those of MZmine, MS-DIAL, Skyline and El-MAVEN. Of several that a list has, the first counts.
_HEADINGS = {
    "name": (
        *("name", "compound", "compound name", "metabolite name", "metabolite", "molecule name", "precursor name"),
        *("molecule", "analyte", "identity", "row identity", "marker", "peptide", "id"),
    ),
    "mz": ("mz", "precursor mz", "row mz", "average mz", "expected mz", "target mz", "med mz", "mass to charge"),
    "formula": ("formula", "molecular formula", "molecule formula", "chemical formula", "precursor formula"),
    "mass": ("neutral mass", "monoisotopic mass", "exact mass", "mass"),
    "adduct": ("adduct", "precursor adduct", "adduct type", "adduct name", "precursor type", "ion type"),
    "charge": ("charge", "precursor charge", "charge state", "z"),
    "polarity": ("polarity", "ion mode", "ionization mode", "ionisation mode"),
    "rt": (
        *("rt", "retention time", "explicit retention time", "row retention time", "expected rt", "average rt"),
        *("med rt", "ret time", "time"),
    ),
    "rt_tolerance": ("rt tol", "rt tolerance", "retention time tolerance", "explicit retention time window"),
    "mz_tolerance": ("mz tol", "mz tolerance", "mass tolerance", "ms1 tolerance", "ppm"),
    "standard": ("internal standard", "is internal standard", "istd", "is", "standard", "label type"),
}
_SKYLINE_WINDOW = "explicitretentiontimewindow"  # the whole width, where the others give half of it
_ALWAYS_MINUTES = {"explicitretentiontime", _SKYLINE_WINDOW, "rowretentiontime", "expectedrt", "medrt"}
_SECONDS = dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0)
_SECONDS |= dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0)
_UNITS = {"rt": tuple(_SECONDS), "rt_tolerance": tuple(_SECONDS), "mz_tolerance": ("ppm", "da", "mda")}
_POLARITIES = dict.fromkeys(["+", "1", "+1", "p", "pos", "positive"], 1) | {"both": 0, "0": 0}
_POLARITIES |= dict.fromkeys(["-", "-1", "n", "neg", "negative"], -1)
_MARKS = dict.fromkeys(["1", "true", "yes", "y", "x", "is", "istd", "standard", "internal standard", "heavy"], True)
_MARKS |= dict.fromkeys(["0", "false", "no", "n", "-", "light", "analyte", "target"], False)
# Those that an m/z may be of a formula that is listed without an adduct.
_COMMON_ADDUCTS = (
    *("[M+H]+", "[M-H]-", "[M+Na]+", "[M+NH4]+", "[M+K]+", "[M]+", "[M]-", "[M+H-H2O]+", "[M+Cl]-", "[M+FA-H]-"),
    *("[M+HAc-H]-", "[M-H-H2O]-", "[M+2H]2+", "[M-2H]2-", "[M+3H]3+", "[2M+H]+", "[2M+Na]+", "[2M-H]-"),
)
_AGREEMENT_DA = 0.01  # between a listed m/z and its formula's; empirical, and wide enough for a measured m/z
_SMALLEST_PPM = 1.0  # a tolerance without a unit is in Da below this, as no instrument is held to less
_MOST_DECIMALS = 6


class CompoundList(NamedTuple):
    ions: pd.DataFrame  # the table `compound_list`
    source: str  # for messages
    is_time_unit_known: bool = True  # otherwise the times were taken for seconds
    is_tolerance_unit_known: bool = True  # otherwise it is that of the times

    @property
    def digest(self) -> str:
        """Of what the list says, however its file spells it."""
        return hashlib.sha256(self.ions.to_csv().encode()).hexdigest()[:24]


class _Column(NamedTuple):
    place: int
    key: str
    unit: str


def read_compounds(source: str | pd.DataFrame, role: str = "compound list") -> CompoundList:
    """From text, a workbook or Parquet. A list that cannot be used is a UsageError that names the line."""
    if isinstance(source, str) and not fs.exists(source):
        raise UsageError(f"the {role} {source} does not exist")
    try:
        if isinstance(source, str):
            return _Reader(open_table(source, [it for names in _HEADINGS.values() for it in names])).read()
        cells = source.astype("string").rename(columns=str)
        return _Reader(Table.of("DataFrame", pa.Table.from_pandas(cells, preserve_index=False))).read()
    except InputError as error:
        raise UsageError(f"the {role} {error}") from None


def without_repeats(ions: pd.DataFrame) -> pd.DataFrame:
    """Entries are numbered afresh from 1. A list of transitions repeats each precursor, and merged lists overlap."""
    ions = ions.drop_duplicates(["name", "mz", "polarity", "rt"], ignore_index=True)
    return ions.assign(entry=pd.factorize(ions["entry"])[0] + 1)


class _Reader:
    def __init__(self, table: Table) -> None:
        self.table, self.disagreeing = table, list[int]()
        self.columns = {role: it for role in _HEADINGS if (it := _find(table.header or [], role))}

    def read(self) -> CompoundList:
        table = self.table
        if not self.columns.keys() & {"mz", "formula", "mass"}:
            has = f"it has {quoted(table.header)}" if table.header else "its columns have no headings"
            raise InputError(table.path, f"it needs a column 'mz', 'formula' or 'neutral mass', but {has}")
        if not len(table):
            raise InputError(table.path, "it has no entries")
        entries = self._entries()
        ions = [entry | ion for row, entry in enumerate(entries) for ion in self._ions(row, entry)]
        if self.disagreeing:
            lines = some((f"{table.where(row)} ({entries[row]['name']})" for row in self.disagreeing[:3]), 3)
            more = f" and {len(self.disagreeing) - 3:,} more" * (len(self.disagreeing) > 3)
            warn(f"In {table.path}, the m/z does not fit the formula or mass on {lines}{more}. The m/z was used.")
        if "mass" in self.columns and self.columns["mass"].key == "mass" and "mz" not in self.columns:
            warn(f"In {table.path}, 'mass' was read as the neutral mass. Call it 'mz' or 'neutral mass' to be sure.")
        frame = pd.DataFrame(ions).drop(columns=["molecule", "mass"])
        is_known = "rt" not in self.columns or self._seconds("rt") is not None
        return CompoundList(without_repeats(frame), table.path, is_known, self._seconds("rt_tolerance") is not None)

    def _entries(self) -> list[dict[str, Any]]:
        mz, mass, formulas = self._positive("mz"), self._positive("mass"), self._cells("formula", str)
        charges, polarities = self._cells("charge", _charge), self._cells("polarity", _polarity)
        # A charge of 1 means positive only beside others that are negative.
        if any(it and it < 0 for it in charges):
            polarities = [stated or np.sign(charge or 0) for stated, charge in zip(polarities, charges)]
        seconds = self._seconds("rt") or 1.0
        names = zip(self._cells("name", str), formulas, np.fmax(mz, mass))
        columns = {
            "entry": range(len(self.table)),
            "name": [" ".join((name or formula or str(number)).split()) for name, formula, number in names],
            "formula": formulas,
            "molecule": self._cells("formula", molecule),
            "adduct": self._cells("adduct", adduct),
            "mz": mz,
            "mass": mass,
            "charge": [abs(it or 0) for it in charges],
            "polarity": [it or 0 for it in polarities],
            "rt": seconds * self._positive("rt"),
            "rt_tolerance": (self._seconds("rt_tolerance") or seconds) * self._rt_tolerances(),
            "mz_tolerance": self._positive("mz_tolerance"),
            "mz_rounding": np.where(np.isnan(mz), _rounding(mass), _rounding(mz)),
            "internal_standard": [bool(it) for it in self._cells("standard", _mark)],
        }
        return [dict(zip(columns, row)) for row in zip(*columns.values())]

    def _ions(self, row: int, entry: dict[str, Any]) -> list[dict[str, Any]]:
        """The columns in which each ion of an entry differs from it."""
        mz, form, rounding = entry["mz"], entry["adduct"], entry["mz_rounding"]
        neutral = entry["molecule"] or Molecule(entry["mass"], 0)
        if math.isnan(mz) and math.isnan(neutral.mass):
            raise InputError(self.table.path, f"{self.table.where(row)} has no m/z, formula or neutral mass")
        if form and entry["polarity"] * form.charge < 0:
            raise self.table.error(row, self.columns["adduct"].place, "contradicts the polarity or charge of its line")
        ions: list[tuple[float, Adduct | None]] = [(mz, form)]
        if math.isnan(mz):
            forms = [form] if form else _usual_ions(neutral.charge, entry["polarity"], entry["charge"])
            ions = [(it.mz(neutral.mass), it) for it in forms]
            rounding = 0.0 if entry["molecule"] else rounding
        elif not math.isnan(neutral.mass):
            forms = (
                [form] if form else [it for it in map(adduct, _COMMON_ADDUCTS) if it.charge * entry["polarity"] >= 0]
            )
            error, form = min(((abs(it.mz(neutral.mass) - mz), it) for it in forms), key=lambda it: it[0])
            if error > _AGREEMENT_DA + rounding:
                self.disagreeing.append(row)
            elif entry["molecule"]:
                ions, rounding = [(form.mz(neutral.mass), form)], 0.0
            else:
                ions = [(mz, form)]
        return [
            {"mz": mz, "mz_tolerance": self._in_daltons(entry["mz_tolerance"], mz), "mz_rounding": rounding}
            | ({"adduct": it.name, "charge": abs(it.charge), "polarity": np.sign(it.charge)} if it else {})
            for mz, it in ions
        ]

    def _cells(self, role: str, parse: Callable[[str], T]) -> list[T | None]:
        if role not in self.columns:
            return [None] * len(self.table)
        values = list[T | None]()
        for row, cell in enumerate(self.table.text(self.columns[role].place)):
            try:
                values.append(None if cell.lower() in MISSING else parse(cell))
            except ValueError as error:
                raise InputError(self.table.path, f"{self.table.where(row)}: {error}") from None
        return values

    def _positive(self, role: str) -> np.ndarray:
        """NaN where there is none, for which other programs also write 0 or -1."""
        if role not in self.columns:
            return np.full(len(self.table), np.nan)
        values = self.table.numbers(place := self.columns[role].place)
        if (is_wrong := np.isinf(values) | ((values < 0) & (values != -1))).any():
            raise self.table.error(int(is_wrong.argmax()), place, "is not a positive number")
        return np.where(values > 0, values, np.nan)

    def _rt_tolerances(self) -> np.ndarray:
        is_whole = "rt_tolerance" in self.columns and self.columns["rt_tolerance"].key == _SKYLINE_WINDOW
        return self._positive("rt_tolerance") / (2 if is_whole else 1)

    def _seconds(self, role: str) -> float | None:
        """In the column's unit, if its heading tells that."""
        if (column := self.columns.get(role)) and column.unit:
            if column.unit not in _SECONDS:
                raise InputError(self.table.path, f"times have the unit '{column.unit}'; give them in s or min")
            return _SECONDS[column.unit]
        return 60.0 if column and column.key in _ALWAYS_MINUTES else None

    def _in_daltons(self, tolerance: float, mz: float) -> float:
        if math.isnan(tolerance):
            return tolerance
        column = self.columns["mz_tolerance"]
        unit = column.unit or ("ppm" if column.key == "ppm" or tolerance >= _SMALLEST_PPM else "da")
        return tolerance * {"ppm": 1e-6 * mz, "mda": 1e-3}.get(unit, 1.0)


def _find(header: list[str], role: str) -> _Column | None:
    """A unit may stand in brackets, as in `RT (min)`, or at the end, as in `rt_min`."""
    named = list(map(split_name, header))
    for key in (split_name(it)[0] for it in _HEADINGS[role]):
        endings = {"": ""} | {joint + unit: unit for unit in _UNITS.get(role, ()) for joint in ("", "in")}
        for ending, implied in endings.items():
            for place, (name, unit) in enumerate(named):
                is_range = name == "rtmin" and ("rtmax", unit) in named  # where a peak starts, as xcms has it
                if name == key + ending and not is_range:
                    return _Column(place, key, implied or unit.rstrip("."))
    return None


def _usual_ions(own_charge: int, polarity: int, charge: int) -> list[Adduct]:
    """A molecule that has a charge is seen as it is. Others gain or lose protons."""
    if own_charge:
        return [adduct(f"[M]{abs(own_charge)}{'+' if own_charge > 0 else '-'}")]
    count, signs = charge if charge > 1 else "", {1: "+", -1: "-", 0: "+-"}[polarity]
    return [adduct(f"[M{sign}{count}H]{count}{sign}") for sign in signs]


def _rounding(values: np.ndarray) -> float:
    """Half of the last decimal place that the column uses. A single number may have lost its final zeros."""
    values = values[np.isfinite(values)]
    places = (it for it in range(_MOST_DECIMALS) if np.allclose(values.round(it), values, rtol=0, atol=1e-9))
    return 0.5 * 10.0 ** -next(places, _MOST_DECIMALS)


def _charge(cell: str) -> int:
    if not (match := re.fullmatch(r"([+-]?)(\d{1,2})(?:[.,]0*)?([+-]?)", cell.replace("−", "-"))):
        raise ValueError(f"'{cell}' is not a charge such as 1, -1 or 2+")
    return int(match[2]) * (-1 if "-" in match[1] + match[3] else 1)


def _polarity(cell: str) -> int:
    if (word := cell.lower().replace("−", "-").removesuffix(".0")) not in _POLARITIES:
        raise ValueError(f"'{cell}' is not a polarity; write positive or negative")
    return _POLARITIES[word]


def _mark(cell: str) -> bool:
    if (word := cell.lower().removesuffix(".0")) not in _MARKS:
        raise ValueError(f"'{cell}' does not say whether this is an internal standard; write yes or no")
    return _MARKS[word]
