"""Which samples `classify` compares, and under which labels. Checked before any intensity is read."""

from __future__ import annotations

from typing import NamedTuple

import pandas as pd

from mslib._wording import suggestion
from mslib.errors import UsageError
from mslib.io.samples.columns import placeholders
from mslib.steps.fractions import fraction_places


class Labels(NamedTuple):
    by: str
    sample_of: pd.Series  # by the unit under which the result keeps intensities
    of_sample: pd.Series  # by sample, in order of name; null for a sample that is only to be predicted
    warnings: list[str]


def label_column(design: pd.DataFrame, by: str | None) -> str:
    names = [name for name in design if name not in ("run", "sample")]
    if by is None and len(names) == 1:
        return names[0]
    if by is None and "condition" in names:  # which the reader of the sheet may have added
        return "condition"
    if by in design and by != "run":
        return str(by)
    for spelling in (f"factor value[{by}]", f"characteristics[{by}]", str(by)):  # SDRF's names, and any case
        if fits := [name for name in names if name.casefold() == spelling.casefold()]:
            return fits[0]
    if not names:
        raise UsageError("the result has no labels; give a sample sheet with --samples, and its column with --by")
    if by is None:
        raise UsageError(f"--by must name the label that holds the classes: {', '.join(names)}")
    raise UsageError(f"there is no label '{by}'{suggestion(by, names)}")


def labels_of_samples(design: pd.DataFrame, by: str) -> pd.Series:
    labels = design[by].mask(placeholders(design[by])).groupby(design["sample"].to_numpy())
    if (mixed := labels.nunique() > 1).any():
        raise UsageError(f"the runs of the sample '{mixed.idxmax()}' differ in '{by}'; replicates must share a class")
    return labels.first()


def choose_labels(design: pd.DataFrame, by: str | None, classes: str) -> Labels:
    """`classes` are the labels to compare, separated by commas, or nothing for all."""
    by, warnings = label_column(design, by), []
    of_sample = labels_of_samples(design, by)
    has_replicates = design.index.nunique() > len(of_sample) and not fraction_places(design).any()
    if of_sample.value_counts().max() == 1 and has_replicates:
        warnings.append("Each class has one sample, so its runs are compared: the figures only show repeatability.")
        design = design.assign(_label=design[by], sample=design.index)
        of_sample = labels_of_samples(design, "_label")
    sizes = of_sample.value_counts().sort_index()
    wanted = [classes] if classes in sizes else [name.strip() for name in classes.split(",") if name.strip()]
    for name in wanted:
        if name not in sizes:
            raise UsageError(f"no sample has '{name}' as its {by}{suggestion(name, sizes.index)}")
    sizes = sizes[sizes.index.isin(wanted)] if wanted else sizes
    if (sizes >= 2).sum() < 2:
        found = ", ".join(f"{name}: {size}" for name, size in sizes.head(8).items()) or "no labels"
        raise UsageError(f"two classes of two samples each are the least that can be compared; '{by}' has {found}")
    if (sizes < 2).any():
        warnings.append(f"Classes with one sample were left out: {', '.join(sizes.index[sizes < 2])}.")
    of_sample = of_sample[of_sample.isin(sizes.index[sizes >= 2]) | of_sample.isna()]
    sample_of = design["sample"][design["sample"].isin(of_sample.index).to_numpy()]
    return Labels(by, sample_of, of_sample, warnings)
