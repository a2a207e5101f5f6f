"""Only one job at a time writes a result."""

from __future__ import annotations

import fcntl
import itertools
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from mslib.errors import MslibError
from mslib.io.files import fs, work
from mslib.io.files.local import on_disk
from mslib.io.files.work import WORK

LEASE_SECONDS = 120.0
_RENEWALS = 12  # in that time, so that a slow object store does not lose it, and a second job soon sees that it lives
_LOOKS = 60  # in that time, at a lease that may be a dead job's
_leases: dict[str, str] = {}  # those that this process holds, by result


@contextmanager
def exclusive(root: str) -> Iterator[None]:
    work.claim(root)
    with ExitStack() as stack:
        if fs.is_remote(root) or not _lock_file(root, stack):  # a volume's file locks hold on one machine only
            stack.enter_context(_lease(root))
        yield


def require_held(root: str) -> None:
    """A job that stood still until its lease lapsed, as on a sleeping laptop, must leave the folder to the next."""
    if root in _leases and not fs.exists(_leases[root]):
        raise MslibError(f"this job stalled, and another has taken over {root}")


def _lock_file(root: str, stack: ExitStack) -> bool:
    """The system's lock, which ends with the process however it ends. False where the filesystem has none."""
    file = stack.enter_context(open(on_disk(fs.join(root, WORK, "lock")), "ab"))  # noqa: SIM115
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise MslibError(f"another job is writing {root}") from None
    except OSError:
        return False
    return True


@contextmanager
def _lease(root: str) -> Iterator[None]:
    """Each job writes its own file and then looks for others, so two can both give way but never both go on."""
    folder = fs.join(root, WORK, "leases")
    mine = fs.join(folder, f"{uuid.uuid4().hex}_{os.getpid()}_{socket.gethostname()}")
    released, renewals = threading.Event(), itertools.cycle(range(1, _RENEWALS + 1))

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / _RENEWALS):
            with suppress(OSError):
                if fs.exists(mine):
                    fs.write_bytes(mine, b"." * next(renewals))  # its size shows them where the store's times do not

    renewal = threading.Thread(target=renew, daemon=True)
    fs.write_bytes(mine, b"")
    renewal.start()
    try:
        now = (own.modified_ns if (own := fs.stat(mine)) else 0) or time.time_ns()  # the store's clock, not ours
        for lease in fs.listing(folder):
            if lease.path != mine and work.is_own(root, lease.path) and not fs.name(lease.path).startswith("."):
                _outwait(root, lease, (now - lease.modified_ns) / 1e9 if lease.modified_ns else 0)
                fs.remove(lease.path)
        _leases[root] = mine
        yield
    finally:
        if _leases.get(root) == mine:
            del _leases[root]
        released.set()
        renewal.join()
        fs.remove(mine)


def _outwait(root: str, lease: fs.Entry, age: float) -> None:
    """Return once a lease has lapsed or ended. A scheduler's retry comes at once, while a dead job's is still fresh."""
    if age >= LEASE_SECONDS or _has_died(fs.name(lease.path)):
        return
    left = LEASE_SECONDS - max(age, 0)
    logging.getLogger("mslib").info("Waiting up to %.0f s to see whether the job that holds %s is alive.", left, root)
    deadline = time.monotonic() + left
    while time.monotonic() < deadline:
        time.sleep(LEASE_SECONDS / _LOOKS)
        if (seen := fs.stat(lease.path) or fs.stat(lease.path)) is None:  # HDFS replaces a file in two steps
            return
        if seen != lease:
            raise MslibError(f"another job is writing {root}")


def _has_died(lease_name: str) -> bool:
    pid, _, host = lease_name.partition("_")[2].partition("_")
    if host == socket.gethostname() and pid.isdigit():
        try:
            os.kill(int(pid), 0)
        except OSError as error:
            return isinstance(error, ProcessLookupError)
    return False
