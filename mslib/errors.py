"""The errors that a user can cause. Each is shown as one message, without a traceback."""

from __future__ import annotations


class MslibError(Exception):
    """A job could not be done; the message says why."""


class UsageError(MslibError):
    """An option, parameter or path is wrong."""


class InputError(MslibError):
    """A file cannot be read. `path` names it and `cause` says why."""

    def __init__(self, path: str, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"
