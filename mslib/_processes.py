"""Starts a module of mslib in a process of its own."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Mapping
from typing import Any


def start_module(
    name: str, *arguments: str, variables: Mapping[str, str] | None = None, **options: Any
) -> subprocess.Popen[bytes]:
    """It imports what this process would, and prints nothing. `options` are those of Popen."""
    environment = {**os.environ, **(variables or {}), "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    options = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL) | options
    return subprocess.Popen([sys.executable, "-P", "-m", name, *arguments], env=environment, **options)
