"""A saved classifier: `model.json`, which is plain data."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Literal

import numpy as np
import pandas as pd

from mslib.errors import UsageError
from mslib.io.files import fs
from mslib.stats.discriminant import Discriminant
from mslib.stats.protein_groups import EVIDENCE

MODEL_FILE = "model.json"
# A model of features is still written in the first format, which every release reads. The second adds protein groups.
_FORMAT_OF_FEATURES, _FORMAT = 1, 2
_FEATURE_COLUMNS = ["mz", "charge", "rt", "level"]
_CHANNEL_COLUMNS = ["polarity", "faims_cv"]  # a model need not have them


@dataclass(frozen=True)
class Groups:
    """What a classifier of protein groups has in place of the features' m/z and time."""

    names: list[str]
    peptides: Literal["unique", "parsimony", "razor"]  # the setting with which they were quantified


@dataclass(frozen=True)
class Classifier:
    by: str
    classes: list[str]
    table: str  # the kind of result that it was trained on: `peaks` or `mastermap`
    source: str  # that result, which holds the reference peaks
    source_fingerprint: str
    features: pd.DataFrame  # all that were ranked: mz, charge, rt, and the mean log2 intensity as `level`
    discriminant: Discriminant
    groups: Groups | None = None


def write_classifier(path: str, classifier: Classifier) -> None:
    features = _known_columns(classifier.features)
    listed = {name: [None if np.isnan(value) else value for value in features[name].tolist()] for name in features}
    content = {"format": _FORMAT_OF_FEATURES, **vars(classifier), "features": listed}
    if groups := content.pop("groups"):
        content |= {"format": _FORMAT, "groups": asdict(groups)}
    content["discriminant"] = asdict(classifier.discriminant)
    fs.write_bytes(path, json.dumps(content, default=lambda array: array.tolist()).encode())


def read_classifier(path: str) -> Classifier:
    try:
        content = json.loads(fs.read_bytes(path))
        if content.pop("format") > _FORMAT:
            raise UsageError(f"{path} was written by a newer mslib; upgrade mslib to use it")
        saved = content.pop("discriminant")
        kinds = {"columns": int, "had_gaps": bool} | dict.fromkeys(["floor", "prior", "mean", "variance"], float)
        model = Discriminant(log=bool(saved["log"]), **{key: np.array(saved[key], kinds[key]) for key in kinds})
        features = _known_columns(pd.DataFrame(content.pop("features")))
        groups = Groups(**content.pop("groups")) if "groups" in content else None
        classifier = Classifier(features=features, discriminant=model, groups=groups, **content)
        if not _is_consistent(classifier):
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UsageError(f"{path} is damaged, or is not a classifier of mslib") from None
    return classifier


def _known_columns(features: pd.DataFrame) -> pd.DataFrame:
    return features[_FEATURE_COLUMNS + [name for name in _CHANNEL_COLUMNS if name in features]].astype(float)


def _names_its_features(classifier: Classifier) -> bool:
    if (groups := classifier.groups) is None:
        return bool((classifier.features["mz"] > 0).all())
    are_names = isinstance(groups.names, list) and all(isinstance(name, str) for name in groups.names)
    return are_names and len(groups.names) == len(classifier.features) and groups.peptides in EVIDENCE


def _is_consistent(classifier: Classifier) -> bool:
    model, classes = classifier.discriminant, len(classifier.classes)
    size = len(model.columns)
    return bool(
        model.floor.shape == model.had_gaps.shape == model.variance.shape == (size,)
        and (model.mean.shape, model.prior.shape) == ((classes, size), (classes,))
        and ((model.columns >= 0) & (model.columns < len(classifier.features))).all()
        and all((it > 0).all() for it in (model.floor, model.variance, model.prior))
        and _names_its_features(classifier)
        and np.isfinite(model.mean).all()
    )
