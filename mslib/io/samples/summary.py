"""What a job says about its sample sheet: how it was read, what it describes, and what looks wrong in it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib._warnings import warn
from mslib._wording import counted, quoted
from mslib.io.samples.columns import BLANK, QC, column_of, label
from mslib.io.samples.design import Design, is_numbered
from mslib.io.samples.headings import SYNONYMS
from mslib.io.samples.reading import Reading


def how_read(reading: Reading) -> str:
    uses = [
        f"{role.replace('_', ' ')} from {it.origin}"
        for role in ("sample", *SYNONYMS)
        if (it := reading.roles.get(role))
    ]
    text = f"The sample sheet was read as {reading.kind}: {', '.join([f'run from {reading.key!r}', *uses])}."
    if "fraction" not in reading.roles and (name := column_of(reading.cells, "fraction")) and any(reading.cells[name]):
        text += f" '{name}' does not number fractions, so it is only a label."
    return text


def what_is_described(sheet: pd.DataFrame) -> str:
    design = Design(sheet)
    of_study = design.control == ""
    samples, individuals = len(set(design.sample[of_study])), len(set(design.bioreplicate[of_study]))
    parts = [
        counted(samples, "sample") + f" of {counted(individuals, 'biological replicate')}" * (individuals < samples)
    ]
    if conditions := set(design.condition[of_study]) - {""}:
        parts.append(counted(len(conditions), "condition"))
    if design.is_fractionated:
        parts.append(counted(len(set(design.fraction[design.fraction_name != ""])), "fraction"))
    if (most := design.technical_replicate[of_study].max(initial=0) + 1) > 1:
        parts.append(f"up to {most} technical replicates")
    if batches := set(label(sheet, "batch")) - {""}:
        parts.append(counted(len(batches), "batch", "batches"))
    parts += [counted(number, f"{kind} run") for kind in (QC, BLANK) if (number := (design.control == kind).sum())]
    return f"It describes {counted(len(sheet), 'run')}: {', '.join(parts)}."


def warn_of_mixed_samples(sheet: pd.DataFrame) -> None:
    design = Design(sheet)
    known = (design.condition != "") & (design.control == "")
    conditions = pd.Series(design.condition[known]).groupby(design.sample[known]).nunique()
    if len(mixed := conditions.index[conditions > 1]):
        warn(f"The runs of {quoted(mixed, 3)} differ in their condition, yet they count as one sample.")


def warn_of_odd_fractions(reading: Reading) -> None:
    """Judged on the whole sheet, as the other fractions of a sample may be yet to come."""
    design = Design(pd.DataFrame({"fraction": reading.values("fraction")}))
    samples = reading.values("sample").where(reading.values("sample") != "", reading.runs).to_numpy()
    if not design.is_fractionated:
        return
    has_several = pd.Series(design.fraction).groupby(samples).transform("nunique").to_numpy() > 1
    if any(odd := has_several & ~np.array([is_numbered(name) for name in design.fraction_name])):
        warn(
            f"The fraction of {quoted(reading.runs[odd], 3)} has no number in {reading.roles['fraction'].origin}, "
            "though others of the same sample have; check that it belongs in that sample's sum."
        )
