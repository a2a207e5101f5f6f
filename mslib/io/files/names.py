"""File names and the run names that come from them."""

from __future__ import annotations

import re

from mslib.io.files.local import printable, unescaped
from mslib.io.files.streams import Unreadable

RAW_RUNS = (".mzml", ".mzmlb", ".mzxml", ".cdf", ".nc", ".netcdf")
TABLES = (".csv", ".tsv", ".txt", ".tab", ".dat", ".xlsx", ".parquet")

# Only known extensions come off, because the dots in "QC_0.5ug" are part of the name.
_EXTENSIONS = re.compile(
    r"(?<=[^/])(\.(gz|bz2|xz|zip|tar|tgz|mzmlb?|mzxml|mzdata|cdf|nc|netcdf|imzml|ibd|hdr|img|t2m|csv|tsv|txt|tab|dat|"
    r"asc|xlsx|parquet|xml|apml|featurexml|features|pep|pepxml|mzid|mzidentml|idxml|mztab|mgf|raw|"
    r"wiff2?|(?-i:d)|baf))+$",
    re.IGNORECASE,
)


def without_extensions(path: str) -> str:
    return _EXTENSIONS.sub("", path)


def run_name(path: str) -> str:
    """The file name without its folders (Windows ones too) and extensions."""
    name = path.rstrip("/\\").rpartition("/")[2]
    is_from_windows = "\\" in unescaped(name) or name[1:3] == ":\\"  # or else a backslash spells a byte
    return without_extensions(name.rpartition("\\")[2] if is_from_windows else name)


def as_in_a_table(name: str) -> str:
    """A name that is not UTF-8, as it reads in a table that has the same bytes."""
    raw = unescaped(name)
    return name if raw == name else raw.encode(errors="surrogateescape").decode("cp1252", "replace")


def extension(path: str) -> str:
    """The last extension in lower case, with its dot, looking through ".gz"."""
    _, dot, last = path.rpartition("/")[2].lower().removesuffix(".gz").rpartition(".")
    return dot + last if dot else ""


def safe_member_name(name: str) -> str:
    parts = [part for part in re.split(r"[/\\]", name) if part not in ("", ".")]
    if ".." in parts or not parts or "\0" in name:
        raise Unreadable(f"its member {name!r} would land outside the archive's folder")
    # Names in an unknown encoding must still be text in the result's tables.
    return printable("/".join(parts))
