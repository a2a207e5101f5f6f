"""Each job's parameters and presets, for people to read."""

from __future__ import annotations

import textwrap
from contextlib import suppress
from importlib import import_module
from typing import Any, get_args

from mslib.errors import UsageError
from mslib.params.resolve import as_settings, describe, preset_names, preset_text, resolve

JOBS = ("lcms", "pda", "screen", "maldi", "profile", "classify", "merge")


def params_of(job: str) -> type[Any]:
    module = import_module(f"mslib.params.{job}")
    return getattr(module, f"{job.title()}JobParams", None) or getattr(module, f"{job.title()}Params")


def setting_rows(job: str) -> list[tuple[str, str, str]]:
    """Key, default and meaning."""
    params = params_of(job)()
    defaults = as_settings(params)
    rows = []
    for key, setting in describe(params):
        default = str(defaults[key]).lower() if setting.kind is bool else str(defaults[key])
        choices = f" ({' | '.join(map(str, get_args(setting.kind)))})" if get_args(setting.kind) else ""
        rows.append((key, default, setting.meaning.rstrip(".") + choices))
    return rows


def preset_rows(job: str) -> list[tuple[str, str]]:
    """Name and purpose (the file's first line) of the presets that the job takes."""
    rows = []
    for name in preset_names():
        with suppress(UsageError):
            resolve(params_of(job), name)
            purpose = preset_text(name).splitlines()[0]
            rows.append((name, purpose.lstrip("# ")))
    return rows


def format_settings(job: str) -> str:
    entries = [(f"--set {key}={default}", meaning) for key, default, meaning in setting_rows(job)]
    entries += [(f"--preset {name}", purpose) for name, purpose in preset_rows(job)]
    indent = {"initial_indent": "    ", "subsequent_indent": "    "}
    return "\n".join(f"{head}\n{textwrap.fill(text, 100, **indent)}" for head, text in entries)  # type: ignore[arg-type]
