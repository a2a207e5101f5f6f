"""Lets a process that was started ahead of time take the place of one that Spark starts only when it needs it.

Spark's process passes on its standard streams, arguments and environment, and then only waits for the other to end.
"""

from __future__ import annotations

import os
import pickle
import select
import socket
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress

from mslib._processes import start_module

ADDRESS = "MSLIB_UNDERSTUDY"  # the variable that tells Spark's process where to find it
_LISTENER = "MSLIB_UNDERSTUDY_LISTENER"  # and the understudy its file descriptor
_STREAMS = [0, 1, 2]


def start(module: str, address: str, variables: Mapping[str, str]) -> subprocess.Popen[bytes]:
    """`address` is a path in a private folder. Unless it has taken over, the process ends when its input closes."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()  # here, so that Spark's process can connect before the understudy is ready
        own = {**variables, _LISTENER: str(listener.fileno())}
        return start_module(module, variables=own, stdin=subprocess.PIPE, pass_fds=[listener.fileno()])


def is_understudy() -> bool:
    return _LISTENER in os.environ


def take_over() -> None:
    """In the understudy: wait for Spark's process, and take its place."""
    with socket.socket(fileno=int(os.environ.pop(_LISTENER))) as listener:
        if listener not in select.select([listener, sys.stdin], [], [])[0]:
            sys.exit()
        connection = listener.accept()[0]
    streams = socket.recv_fds(connection, 1, len(_STREAMS))[1]
    with connection.makefile("rb") as message:
        sys.argv[1:], variables = pickle.load(message)
    os.environ.update(variables)
    for received, own in zip(streams, _STREAMS):
        os.dup2(received, own)
        os.close(received)
    connection.sendall(b"!")
    connection.detach()  # it stays open for as long as this process lives


def hand_over() -> bool:
    """In Spark's process: whether an understudy has taken over, and has now ended. It does so only once."""
    has_taken_over = False
    with suppress(KeyError, OSError), socket.socket(socket.AF_UNIX) as connection:
        connection.connect(os.environ[ADDRESS])
        socket.send_fds(connection, [b"?"], _STREAMS)
        connection.sendall(pickle.dumps((sys.argv[1:], dict(os.environ))))
        has_taken_over = bool(connection.recv(1))
        connection.recv(1)
    return has_taken_over
