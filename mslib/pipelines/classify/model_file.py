"""A saved classifier: `model.json`, which is plain data."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from mslib.errors import UsageError
from mslib.io.files import fs
from mslib.pipelines.classify.observations import MEASURES
from mslib.stats.discriminant import Discriminant
from mslib.stats.protein_groups import EVIDENCE
from mslib.stats.spread import Centres, Spread

MODEL_FILE = "model.json"
_FORMAT = 3  # 2 added protein groups, and 3 the calibration and the spread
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
    spread: Spread | None = None
    no_match_rate: float = 0.0


def write_classifier(path: str, classifier: Classifier) -> None:
    features = _known_columns(classifier.features)
    listed = {name: [None if np.isnan(value) else value for value in features[name].tolist()] for name in features}
    content = {"format": _FORMAT, **asdict(classifier), "features": listed}
    if classifier.spread:
        content["spread"]["least_quality"] = dict(zip(MEASURES, classifier.spread.least_quality))
    fs.write_bytes(path, json.dumps(content, default=lambda array: array.tolist()).encode())


def read_classifier(path: str) -> Classifier:
    try:
        content = json.loads(fs.read_bytes(path))
        if content.pop("format") > _FORMAT:
            raise UsageError(f"{path} was written by a newer mslib; upgrade mslib to use it")
        saved = content.pop("discriminant")
        kinds = {"columns": int, "had_gaps": bool} | dict.fromkeys(["floor", "prior", "mean", "variance"], float)
        arrays = {key: np.array(saved[key], kinds[key]) for key in kinds}
        weight, power = (float(saved.get(key, 1)) for key in ("weight", "power"))
        model = Discriminant(log=bool(saved["log"]), weight=weight, power=power, **arrays)
        features = _known_columns(pd.DataFrame(content.pop("features")))
        if content.get("groups") is not None:
            content["groups"] = Groups(**content["groups"])
        if content.get("spread") is not None:
            content["spread"] = _read_spread(content["spread"])
        classifier = Classifier(features=features, discriminant=model, **content)
        if not _is_consistent(classifier):
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError):
        raise UsageError(f"{path} is damaged, or is not a classifier of mslib") from None
    return classifier


def _read_spread(saved: dict[str, Any]) -> Spread:
    centres = {key: np.array(it, bool if key == "had_gaps" else float) for key, it in saved["centres"].items()}
    numbers = {key: float(saved[key]) for key in ("scale", "freedom", "replicates")}
    least = np.array([saved["least_quality"].get(name, 0) for name in MEASURES], float)
    return Spread(Centres(**centres), np.array(saved["usual"], float), least_quality=least, **numbers)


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
        and min(model.weight, model.power) > 0
        and 0 <= classifier.no_match_rate < 1
        and (classifier.spread is None or _is_sound(classifier.spread, classes, len(classifier.features)))
        and _names_its_features(classifier)
        and np.isfinite(model.mean).all()
    )


def _is_sound(spread: Spread, classes: int, size: int) -> bool:
    centres = spread.centres
    return bool(
        all(it.shape == (size,) for it in (centres.level, centres.floor, centres.had_gaps, centres.sd))
        and centres.directions.shape[1:] == (size,)
        and (centres.mean.shape, spread.usual.shape) == ((classes, size), (classes,))
        and all(np.isfinite(it).all() for it in vars(centres).values())
        and (np.r_[centres.sd, spread.usual, spread.scale, spread.freedom, spread.replicates] > 0).all()
    )
