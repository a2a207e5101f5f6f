"""The design files of OpenMS, MaxQuant, FragPipe, FlashLFQ and MSstats. Each is known by its headings."""

from __future__ import annotations

import re

import pandas as pd

from mslib._wording import quoted
from mslib.io.samples.columns import column_of, joined_factors, own_column
from mslib.io.samples.design import plain_numbers
from mslib.io.samples.headings import REPLICATE_NUMBERS, RUN_COLUMNS, SYNONYMS, has_all, heading, headings
from mslib.io.samples.reading import Reading

MANIFEST_HEADER = ("file", "experiment", "replicate", "data type")  # ours: FragPipe's manifest has none
_OPENMS_LAYOUT = ("fraction group", "label", "sample", "msstats mixture")
_MSSTATS_EXTRAS = ("isotope label type", "experiment")
_FRACTION_IN_A_NAME = re.compile(r"(?:^|[\W_])(?:f|fr|fx|frac|fraction)[_-]?(\d+)(?![^\W_])", re.IGNORECASE)


def read_openms(reading: Reading) -> bool:
    """A fraction group is one pass through the fractions of a sample."""
    cells = reading.cells
    if not (group := heading(cells, "fraction group")) or not heading(cells, "fraction"):
        return False
    reading.kind = "a design of OpenMS"
    if label := heading(cells, "label"):
        reading.channels = plain_numbers(cells[label]).map(lambda it: f"label {it}" * (it.isdecimal() and it != "1"))
    if "sample" not in reading.roles:
        reading.take("sample", group)
    elif (
        "technical_replicate" not in reading.roles
        and cells[group].groupby(reading.values("sample")).nunique().max() > 1
    ):
        reading.take("technical_replicate", group)
    factors = [name for name in _unexplained(cells, *_OPENMS_LAYOUT) if "replicate" not in name.lower()]
    if factors and "condition" not in reading.roles:
        reading.state("condition", joined_factors(cells, factors), *factors)
    return True


def read_maxquant(reading: Reading) -> bool:
    experiment, is_its_key = heading(reading.cells, "experiment"), reading.key.lower() in ("name", "raw file")
    if not (experiment and is_its_key) or "sample" in reading.roles or "bioreplicate" in reading.roles:
        return False
    if not heading(reading.cells, "fraction", "ptm") and len(reading.cells.columns) > 1:
        return False
    reading.kind = "a design of MaxQuant"
    reading.take("sample", experiment)
    return True


def read_fragpipe(reading: Reading) -> bool:
    cells = reading.cells
    if (reading.key, *cells) == MANIFEST_HEADER:
        reading.kind = "a manifest of FragPipe"
        reading.name_samples(["experiment", "replicate"])
        named = reading.values("sample").where(cells["replicate"] != "", cells["experiment"])
        if any(named):
            reading.state("sample", named, "experiment", "replicate")
        else:
            del reading.roles["sample"]
        if any(cells["experiment"]):
            reading.take("condition", "experiment")
    elif reading.key.lower() == "file" and has_all(cells, "sample", "sample name", "condition", "replicate"):
        reading.kind = "an annotation of FragPipe"
        if reading.values("sample").equals(reading.runs):  # it repeats the path where no experiments were set
            reading.take("sample", headings(cells, "sample name")[0])
    else:
        return False
    if "fraction" not in reading.roles and "technical_replicate" not in reading.roles:
        _find_fractions(reading)
    return True


def _find_fractions(reading: Reading) -> None:
    """FragPipe pools the files of a sample, and does not say whether they are fractions or repeated injections."""
    samples = reading.values("sample")
    if not (is_pooled := samples.duplicated(keep=False) & (samples != "")).any():
        return
    found = [_FRACTION_IN_A_NAME.findall(re.split(r"[/\\]", name)[-1]) for name in reading.runs]
    numbers = plain_numbers(pd.Series([it[-1] if it else "" for it in found], samples.index, object))
    if all(numbers[is_pooled]) and numbers[is_pooled].groupby(samples).nunique().max() > 1:
        reading.state("fraction", numbers.where(is_pooled, ""), origin="the names of the files")
    else:
        reading.doubts.append(
            f"The files of {quoted(samples[is_pooled].unique(), 3)} count as technical replicates, as FragPipe's sheet "
            "does not number fractions. If they are fractions, give a sheet with the columns run, sample and fraction."
        )


def read_replicates(reading: Reading) -> bool:
    """FlashLFQ, MSstats and sheets like theirs have no column for the sample: it is a replicate of a condition."""
    cells = reading.cells
    condition = own_column(cells, "condition")
    replicate = column_of(cells, "bioreplicate") or heading(cells, *REPLICATE_NUMBERS)
    if "sample" in reading.roles or not replicate:
        return False
    columns = [it for it in (condition, replicate) if it]
    within = [reading.values(role) for role in ("fraction", "technical_replicate") if role in reading.roles]
    others = [name for name in _unexplained(cells, *_MSSTATS_EXTRAS) if name not in columns]
    others += [] if "fraction" in reading.roles else headings(cells, *SYNONYMS["fraction"])
    # A column that varies within a replicate may be a further factor, whose levels must not be averaged.
    is_complete = bool(condition) and cells.duplicated(columns).equals(cells.duplicated(columns + others))
    if has_all(cells, "condition", "biorep", "fraction", "techrep"):
        reading.kind = "a design of FlashLFQ"
    elif is_complete and has_all(cells, "condition", "bioreplicate"):
        reading.kind = reading.kind if others else "an annotation of MSstats"
    elif not within or (not is_complete and pd.concat([cells[columns], *within], axis=1).duplicated().any()):
        return False
    if within or cells[columns].duplicated().any():  # otherwise each run is a sample, and lends it its name
        reading.name_samples(columns)
    return True


def multiplexed_by(cells: pd.DataFrame) -> str | None:
    """The column of channels in an annotation of MSstatsTMT, or of FragPipe for TMT."""
    is_multiplexed = has_all(cells, "mixture", "bioreplicate") or has_all(cells, "plex", "sample name")
    return heading(cells, "channel") if is_multiplexed else None


def _unexplained(cells: pd.DataFrame, *known: str) -> list[str]:
    synonyms = [name for role, names in SYNONYMS.items() for name in (role, *names)]
    explained = headings(cells, *known, *RUN_COLUMNS, *REPLICATE_NUMBERS, *synonyms)
    return [name for name in cells if name not in explained]
