"""Raw mass spectra in, aligned and normalised intensity matrices out, on Apache Spark.

The names in `__all__` are the public API, and keep working in later releases. Every submodule is internal.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mslib._version import __version__
from mslib.errors import InputError, MslibError, UsageError

if TYPE_CHECKING:
    from mslib.io.inspection import inspect
    from mslib.spark.classify import classify
    from mslib.spark.demo import demo
    from mslib.spark.export import export
    from mslib.spark.lcms import lcms
    from mslib.spark.maldi import maldi
    from mslib.spark.merge import merge
    from mslib.spark.pda import pda
    from mslib.spark.profile import profile
    from mslib.spark.result import Result, open_result
    from mslib.spark.screen import screen
    from mslib.spectrum.single import process_spectrum

__all__ = [
    "InputError",
    "MslibError",
    "Result",
    "UsageError",
    "__version__",
    "classify",
    "demo",
    "export",
    "inspect",
    "lcms",
    "maldi",
    "merge",
    "open_result",
    "pda",
    "process_spectrum",
    "profile",
    "screen",
]
_HOMES = {
    "process_spectrum": "spectrum.single",
    "inspect": "io.inspection",
    "open_result": "spark.result",
    "Result": "spark.result",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `mslib --help` is instant and a worker loads only what it runs.
    if name not in __all__:
        raise AttributeError(f"module 'mslib' has no attribute '{name}'")
    return getattr(import_module(f"mslib.{_HOMES.get(name, f'spark.{name}')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
