"""Parameters are resolved once: defaults, then the preset, then the file, then single settings."""

from __future__ import annotations

import dataclasses
import math
import tomllib
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from typing import Any, Literal, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from mslib._resources import resource
from mslib._wording import suggestion
from mslib.errors import UsageError
from mslib.params.base import Tolerance

Params = TypeVar("Params")
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_type_hints: Callable[[type], dict[str, Any]] = cache(get_type_hints)  # most of the time of `resolve`


class Setting(NamedTuple):
    kind: Any
    estimable: bool
    value: Any
    meaning: str
    low: float | None
    high: float | None
    yields_to: str | None


class ConfigFile(NamedTuple):
    name: str
    values: Mapping[str, Any]


def resolve(
    kind: type[Params],
    preset: str | None = None,
    config: ConfigFile | None = None,
    settings: Mapping[str, Any] | None = None,
    stored: Mapping[str, Any] | None = None,
) -> Params:
    """`stored` are the parameters of a result that is being extended; they take the defaults' place."""
    defaults = kind()
    known = dict(describe(defaults))
    sources = [
        ("stored parameters", {key: value for key, value in (stored or {}).items() if key in known}),
        (f"preset {preset}", _read_preset(preset) if preset else {}),
        config or ConfigFile("", {}),
        ("settings", settings or {}),
    ]
    values = {}
    for source, given in sources:
        for key, value in _flatten(given):
            if key not in known:
                raise UsageError(f"{source}: this job has no parameter '{key}'{suggestion(key, known)}")
            try:
                values[key] = _convert(value, known[key])
            except ValueError as expected:
                raise UsageError(f"{source}: {key} must be {expected}, not '{value}'") from None
    by_user = {key for _, given in sources[1:] for key, _ in _flatten(given)}
    for key, it in known.items():
        stated = f"{key.rpartition('.')[0]}.{it.yields_to}"
        if stated in values and (key not in values or (stated in by_user and key not in by_user)):
            values[key] = False
    return _replace(defaults, values)


def keys_given(preset: str | None, config: ConfigFile | None, settings: Mapping[str, Any] | None) -> list[str]:
    sources = [_read_preset(preset) if preset else {}, config.values if config else {}, settings or {}]
    return sorted({key for given in sources for key, _ in _flatten(given)})


def describe(params: Any, prefix: str = "") -> Iterator[tuple[str, Setting]]:
    """Every setting under its dotted key."""
    hints = _type_hints(type(params))
    for field in dataclasses.fields(params):
        value, hint = getattr(params, field.name), hints[field.name]
        if "meaning" not in field.metadata:
            yield from describe(value, f"{prefix}{field.name}.")
            continue
        estimable = type(None) in get_args(hint)
        kind = next(option for option in get_args(hint) if option is not type(None)) if estimable else hint
        yield prefix + field.name, Setting(kind, estimable, value, **field.metadata)


def as_settings(params: Any) -> dict[str, Any]:
    """Plain values for the manifest; given back as `settings`, they resolve to the same parameters."""
    return {
        key: "auto" if value is None else str(value) if isinstance(value, Tolerance) else value
        for key, (_, _, value, *_) in describe(params)
    }


def preset_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in (resource("conf") / "presets").iterdir())


def preset_text(name: str) -> str:
    if name not in preset_names():
        raise UsageError(f"there is no preset '{name}'{suggestion(name, preset_names())}")
    return (resource("conf") / "presets" / f"{name}.toml").read_text("utf-8")


def _read_preset(name: str) -> dict[str, Any]:
    return tomllib.loads(preset_text(name))


def _flatten(nested: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in nested.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def _convert(value: Any, setting: Setting) -> Any:
    """The typed value; a ValueError says what was expected."""
    text = str(value).strip()
    if setting.estimable and (value is None or text.lower() == "auto"):
        return None
    if setting.kind is Tolerance:
        return Tolerance.parse(text)
    if setting.kind is str:
        return ",".join(map(str, value)) if isinstance(value, list | tuple) else text
    if setting.kind in (int, float):
        return _number(text, setting)
    is_choice = get_origin(setting.kind) is Literal
    choices = {str(choice).lower(): choice for choice in get_args(setting.kind)} if is_choice else _TRUTH
    if text.lower() not in choices:
        raise ValueError(f"one of {', '.join(choices)}" if is_choice else "true or false")
    return choices[text.lower()]


def _number(text: str, setting: Setting) -> float:
    low = -math.inf if setting.low is None else setting.low
    high = math.inf if setting.high is None else setting.high
    try:
        number = setting.kind(text)
    except ValueError:
        number = math.nan
    if not (low <= number <= high and math.isfinite(number)):
        limits = [f"{word} {limit:g}" for word, limit in (("at least", low), ("at most", high)) if math.isfinite(limit)]
        noun = "a whole number" if setting.kind is int else "a number"
        raise ValueError(f"{noun} of {' and '.join(limits)}" if limits else noun)
    return number


def _replace(params: Any, values: Mapping[str, Any], prefix: str = "") -> Any:
    changes = {}
    for field in dataclasses.fields(params):
        key = prefix + field.name
        if "meaning" not in field.metadata:
            changes[field.name] = _replace(getattr(params, field.name), values, f"{key}.")
        elif key in values:
            changes[field.name] = values[key]
    return dataclasses.replace(params, **changes)
