"""The text of `normalize.anchors`, which names what is known to be equal in all runs."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

from mslib.errors import UsageError

STANDARDS = "standards"  # stands for the internal standards of `--compounds`
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_BY_MZ = re.compile(rf"({_NUMBER})(?:\s*@\s*({_NUMBER})\s*(s|min)?)?")
_SECONDS = {None: 1, "s": 1, "min": 60}


class Anchor(NamedTuple):
    """A protein or peptide by its name, or else a feature by its m/z."""

    name: str  # as it was written
    mz: float = math.nan
    rt: float = math.nan  # seconds, on the aligned scale
    rt_tolerance: float = math.nan  # of a listed standard; the others have `normalize.anchor_rt_tolerance`

    @property
    def needs_ids(self) -> bool:
        return math.isnan(self.mz)


def parse_anchors(text: str) -> list[Anchor]:
    return [_parse(name) for name in dict.fromkeys(it.strip() for it in re.split("[,;]", text)) if name]


def _parse(name: str) -> Anchor:
    match = _BY_MZ.fullmatch(name)
    if match and float(match[1]) > 0 and float(match[2] or 0) >= 0:
        return Anchor(name, float(match[1]), float(match[2] or "nan") * _SECONDS[match[3]])
    if match or "@" in name or re.match(r"\d+\.\d", name) or len(name.split()) > 1:
        raise UsageError(
            f"normalize.anchors: '{name}' is not a protein, a peptide, an m/z such as 445.12, or an m/z and a time "
            "such as 445.12@300 or 445.12@5min. Separate several by commas."
        )
    return Anchor(name)
