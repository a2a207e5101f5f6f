"""The folders `schemas/` and `conf/`: inside the package in a wheel, beside it in a checkout."""

from __future__ import annotations

from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path


def resource(folder: str) -> Traversable:
    shipped = files("mslib") / "_data" / folder
    return shipped if shipped.is_dir() else Path(__file__).parent.parent / folder
