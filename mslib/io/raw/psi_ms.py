"""The PSI-MS vocabulary terms that govern how an mzML spectrum is read. All others are ignored."""

from __future__ import annotations

import re
from typing import NamedTuple

from mslib.io.files.streams import Unreadable
from mslib.io.raw.binary import Encoding


class Term(NamedTuple):
    name: str
    value: str
    unit: str


Terms = dict[str, Term]  # by accession, or by lower-case name for a term that has none

MS_LEVEL, MS1_SPECTRUM, MSN_SPECTRUM = "MS:1000511", "MS:1000579", "MS:1000580"
CALIBRATION, PROFILE, CENTROID = "MS:1000928", "MS:1000128", "MS:1000127"
POSITIVE, NEGATIVE, FAIMS, FILTER = "MS:1000130", "MS:1000129", "MS:1001581", "MS:1000512"
START_TIME, WINDOW_LOW, WINDOW_HIGH = "MS:1000016", "MS:1000501", "MS:1000500"
MZ_ARRAY, INTENSITY_ARRAY, ENERGY = "MS:1000514", "MS:1000515", "MS:1000045"
SELECTED_MZ, OLD_SELECTED_MZ, CHARGE = "MS:1000744", "MS:1000040", "MS:1000041"
TARGET, LOWER_OFFSET, UPPER_OFFSET = "MS:1000827", "MS:1000828", "MS:1000829"

LIGHT = {"MS:1000804": "electromagnetic radiation spectrum", "MS:1000805": "emission spectrum",
         "MS:1000806": "absorption spectrum", "MS:1000620": "pda spectrum"}  # fmt: skip
MOBILITY = {"MS:1002476": "ion mobility drift time", "MS:1002815": "inverse reduced ion mobility"}
TIME_UNITS = {"UO:0000028": "millisecond", "UO:0000010": "second", "UO:0000031": "minute", "UO:0000032": "hour",
              "MS:1000038": "minute", "MS:1000039": "second"}  # fmt: skip

_TYPES = {
    "MS:1000521": ("32-bit float", "<f4"),
    "MS:1000523": ("64-bit float", "<f8"),
    "MS:1000519": ("32-bit integer", "<i4"),
    "MS:1000522": ("64-bit integer", "<i8"),
    "IMS:1000141": ("32-bit integer", "<i4"),
    "IMS:1000142": ("64-bit integer", "<i8"),
}
_CODECS = {  # name, zlib, Numpress
    "MS:1000576": ("no compression", False, None),
    "MS:1000574": ("zlib compression", True, None),
    "MS:1003088": ("truncation and zlib compression", True, None),
    "MS:1002312": ("ms-numpress linear prediction compression", False, "linear"),
    "MS:1002313": ("ms-numpress positive integer compression", False, "pic"),
    "MS:1002314": ("ms-numpress short logged float compression", False, "slof"),
    "MS:1002746": ("ms-numpress linear prediction compression followed by zlib compression", True, "linear"),
    "MS:1002747": ("ms-numpress positive integer compression followed by zlib compression", True, "pic"),
    "MS:1002748": ("ms-numpress short logged float compression followed by zlib compression", True, "slof"),
}

ACCESSIONS: dict[str, str] = {
    "ms level": MS_LEVEL,
    "ms1 spectrum": MS1_SPECTRUM,
    "msn spectrum": MSN_SPECTRUM,
    "calibration spectrum": CALIBRATION,
    "profile spectrum": PROFILE,
    "centroid spectrum": CENTROID,
    "positive scan": POSITIVE,
    "negative scan": NEGATIVE,
    "faims compensation voltage": FAIMS,
    "filter string": FILTER,
    "collision energy": ENERGY,
    "selected ion m/z": SELECTED_MZ,
    "charge state": CHARGE,
    "isolation window target m/z": TARGET,
    "isolation window lower offset": LOWER_OFFSET,
    "isolation window upper offset": UPPER_OFFSET,
    "scan start time": START_TIME,
    "scan time": START_TIME,
    "scan window lower limit": WINDOW_LOW,
    "scan window upper limit": WINDOW_HIGH,
    "m/z array": MZ_ARRAY,
    "intensity array": INTENSITY_ARRAY,
    **{name: accession for accession, name in (LIGHT | MOBILITY).items()},
    **{entry[0]: accession for accession, entry in _TYPES.items()},
    **{name: accession for accession, (name, _, _) in _CODECS.items()},
}
KNOWN = {*ACCESSIONS.values(), *_TYPES}


def encoding(terms: Terms) -> Encoding:
    """How an array is stored. A codec that is not known here is refused, since its bytes could pass for raw ones."""
    codecs = [_CODECS[key] for key in terms if key in _CODECS]
    for key, term in terms.items():
        if key not in KNOWN and (
            re.search("compress|zstd|numpress|encoding", term.name, re.IGNORECASE)
            or (not codecs and key.startswith("MS:"))
        ):
            raise Unreadable(f"its arrays use {term.name or key!r}, which is not supported; convert with zlib instead")
    numpress = next((codec[2] for codec in codecs if codec[2]), None)
    dtypes = {_TYPES[key][1] for key in terms if key in _TYPES}
    if len(dtypes) != 1 and not numpress:
        stated = ", ".join(term.name or key for key, term in terms.items())
        raise Unreadable(f"an array is not of one known number type (its terms: {stated})")
    return Encoding("<f8" if numpress else dtypes.pop(), any(codec[1] for codec in codecs), numpress)
