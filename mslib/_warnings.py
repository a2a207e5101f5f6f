"""Internal. Warnings and remarks that arise before a job starts, kept so that they reach its manifest."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_pending: ContextVar[list[str] | None] = ContextVar("pending warnings", default=None)
_told: ContextVar[dict[str, str] | None] = ContextVar("pending lines of the summary", default=None)


def warn(text: str) -> None:
    """Keep a warning for the job that is being planned. Outside a job, as in `inspect`, it is logged."""
    pending = _pending.get()
    if pending is None:
        logging.getLogger("mslib").warning(f"mslib: warning: {text}")
    elif text not in pending:
        pending.append(text)


def pending_warnings() -> list[str]:
    """The warnings so far. A job empties this list once its manifest holds them."""
    pending = _pending.get()
    return [] if pending is None else pending


def tell(subject: str, text: str) -> None:
    """Keep a line for the summary of the job, if there is one. It replaces what was told of that subject before."""
    if (told := _told.get()) is not None:
        told[subject] = text


def pending_summary() -> list[str]:
    return list((_told.get() or {}).values())


@contextmanager
def collecting_warnings() -> Iterator[None]:
    """Decorates a public function. Warnings that reach no manifest, because no job ran or it failed, are logged."""
    pending: list[str] = []
    token, told = _pending.set(pending), _told.set({})
    try:
        yield
    finally:
        _pending.reset(token)
        _told.reset(told)
        for text in pending:
            warn(text)
