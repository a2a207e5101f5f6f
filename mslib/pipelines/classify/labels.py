"""Which samples `classify` compares, and under which labels. Checked before any intensity is read."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._wording import quoted, suggestion
from mslib.errors import UsageError
from mslib.io.samples.columns import placeholders
from mslib.io.samples.design import Design
from mslib.params.classify import ClassifyParams
from mslib.stats.validation import groups_per_class

_INDIVIDUAL = re.compile(
    r"(characteristics\[)?(patient|subject|individual|donor|participant|bioreplicate)[ _.-]?(id)?\]?", re.IGNORECASE
)


class Labels(NamedTuple):
    by: str | None  # None if the samples are only to be clustered
    sample_of: pd.Series  # by the unit under which the result keeps intensities
    of_sample: pd.Series  # by sample, in order of name; null for a sample that is only to be predicted
    warnings: list[str]
    group_of: pd.Series | None = None  # by sample: what stays together in the folds; its name is the column's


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


def choose_labels(design: pd.DataFrame, by: str | None, params: ClassifyParams) -> Labels:
    has_labels = design.drop(columns=["run", "sample"]).notna().any(axis=None)
    if (by is None and not has_labels and not params.classes) or _means_none(design, by):
        return Labels(None, design["sample"], pd.Series(None, sorted(set(design["sample"])), object), [])
    by, classes, warnings = label_column(design, by), params.classes, []
    of_sample = labels_of_samples(design, by)
    has_replicates = design.index.nunique() > len(of_sample) and not Design(design).fraction_place.any()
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
    return Labels(by, sample_of, of_sample, warnings, _groups(design, by, of_sample.dropna().index, params.fold_by))


def _means_none(design: pd.DataFrame, name: str | None) -> bool:
    return name is not None and name.lower() == "none" and name not in design


def _groups(design: pd.DataFrame, by: str, samples: pd.Index, fold_by: str | None) -> pd.Series | None:
    if _means_none(design, fold_by):
        return None
    of_run = design[design["sample"].isin(samples).to_numpy()].set_index("sample", drop=False)
    if fold_by is None:
        found = (of_run[name].groupby(level=0).first() for name in design if name != by and _INDIVIDUAL.fullmatch(name))
        return next((groups for groups in found if groups.dropna().duplicated().any()), None)
    try:
        groups = of_run[label_column(design, fold_by)].groupby(level=0)
    except UsageError as error:
        raise UsageError(f"fold_by: {error}") from None
    if (mixed := groups.nunique() > 1).any():
        raise UsageError(f"fold_by: the runs of the sample '{mixed.idxmax()}' differ in '{fold_by}'")
    return groups.first()


def fold_groups(group_of: pd.Series, label: pd.Series, *, is_named: bool) -> tuple[np.ndarray, list[str]]:
    """Each sample's group as a number, and warnings. `is_named` says whether the user chose the column."""
    column, (codes, classes) = group_of.name, pd.factorize(label)
    own = -1 - np.arange(len(label))  # the numbers of samples that stand alone
    groups = pd.factorize(group_of[label.index])[0]
    warnings = []
    if blank := (groups < 0).sum():
        warnings.append(f"{blank:,} of the samples have no '{column}', and each is taken as a group of its own.")
    groups = np.where(groups < 0, own, groups)
    if (is_whole := groups_per_class(codes, groups) < 2).any():
        problem = f"All samples of {quoted(classes[is_whole])} share one '{column}'"
        if is_named:
            raise UsageError(
                f"fold_by: a{problem[1:]}, so no fold can both learn and test that class. "
                "Choose another column, or leave the class out with the setting classes"
            )
        warnings.append(f"{problem}. The folds divide them, so their accuracy may not hold for another '{column}'.")
        groups = np.where(is_whole[codes], own, groups)
    return groups, warnings
