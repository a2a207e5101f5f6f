"""An update may change a parameter only where the earlier runs then follow it too."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

from mslib.errors import UsageError
from mslib.params.resolve import as_settings
from mslib.results.store import StoredResult


def require_same(
    stored: StoredResult, params: Any, may_differ: Collection[str], had: Mapping[str, Any] | None = None
) -> set[str]:
    """Returns the keys that differ. Each of `may_differ` is a key, or a section with its dot.

    `had` are the result's parameters, where its manifest does not state them all.
    """
    had, wanted = had or stored.manifest["parameters"], as_settings(params)
    differing = {key for key, value in wanted.items() if had.get(key, value) != value}
    if refused := sorted(key for key in differing if not key.startswith(tuple(may_differ))):
        stated = ", ".join(f"{key}={_spelt(had[key])} (not {_spelt(wanted[key])})" for key in refused)
        raise refusal(stored, f"with {stated}")
    return differing


def refusal(stored: StoredResult, how: str) -> UsageError:
    return UsageError(
        f"{stored.root} was made {how}, and its runs cannot follow another choice. Leave that option out, and the "
        "result's own is used; or build a new result from all the runs in another --out."
    )


def _spelt(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)
