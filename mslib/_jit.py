"""The one place that calls numba: kernels are cached on disk wherever that is possible."""

from __future__ import annotations

import atexit
import fcntl
import hashlib
import os
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from typing import IO, Any, TypeVar, cast

import numba

from mslib._caches import cache_zipped_kernels
from mslib._versions import is_tested

_USES_PRIVATE_PARTS = is_tested("numba", numba.__version__)
if _USES_PRIVATE_PARTS:
    from numba.core.compiler_lock import global_compiler_lock
    from numba.core.registry import cpu_target

Function = TypeVar("Function", bound=Callable[..., Any])
_LONGEST_COMPILE = 40  # seconds
_stores: dict[str, list[Any]] = {}  # the cache file of each kernel that has one, by module


def kernel(function: Function) -> Function:
    """Compile on first call. Division follows numpy (no exception at zero), and the GIL is released."""
    return _compile(function)


def inline_kernel(function: Function) -> Function:
    """A small kernel that is copied into its callers, which spares the reference counting of its arrays."""
    return _compile(function, inline="always")


def bare_kernel(function: Function) -> Function:
    """A kernel that allocates and returns no array, and so needs no reference counting: quicker to run and compile."""
    return _compile(function, _nrt=False) if _USES_PRIVATE_PARTS else _compile(function)


def fused_kernel(function: Function) -> Function:
    """A bare kernel that LLVM copies into its callers, which spares passing a workspace. It is typed only once."""
    return _compile(function, _nrt=False, forceinline=True) if _USES_PRIVATE_PARTS else _compile(function)


@cache
def warm_up() -> None:
    """Have numba set itself up, as it otherwise does, slowly, for the first kernel."""
    if not _USES_PRIVATE_PARTS:
        return
    atexit.register(global_compiler_lock.acquire)  # a thread that is still compiling must not meet the process's end
    with global_compiler_lock:
        cpu_target.target_context.refresh()


def awaits_compiling(function: Callable[..., Any]) -> bool:
    """Whether the kernels of this function's module can be kept on disk, and none is there yet."""
    stores = _stores.get(function.__module__, [])
    return bool(stores) and not any(it._load_index() for it in stores)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    if not _USES_PRIVATE_PARTS:
        with suppress(RuntimeError):  # nowhere to write
            return cast(Function, numba.njit(cache=True, **options)(function))
        return cast(Function, numba.njit(**options)(function))
    options["no_cfunc_wrapper"] = True
    options.setdefault("forceinline", False)  # or a callee would inherit it
    compiled: Any = numba.njit(**options)(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        compiled.get_call_template = partial(_for_any_value, compiled.get_call_template)
        try:
            stamp = _source_stamp(function.__module__)
            cache_zipped_kernels()
            compiled.enable_caching()
            stored = compiled._cache._cache_file
            # numba's own stamp is the time of one file, and misses a change in a kernel that this one calls.
            stored._source_stamp = stamp
            # An index left by another version may name types that are gone, and a disk may be full.
            stored._load_index = partial(_or_nothing, stored._load_index)
            stored.save = partial(_or_nothing, stored.save)
            compiled.compile = partial(_in_turn, stored, compiled.compile)
            _stores.setdefault(function.__module__, []).append(stored)
        except (RuntimeError, OSError, AttributeError):
            pass  # Nowhere to write, as in a read-only install: compile in each process.
    return cast(Function, compiled)


def _for_any_value(type_call: Callable[..., Any], arguments: Any, keywords: Any) -> Any:
    """numba would compile a kernel again for each constant that another passes to it, even a counter's first value."""
    return type_call(tuple(map(numba.types.unliteral, arguments)), keywords)


def _in_turn(stored: Any, compile_: Callable[[Any], Any], signature: Any) -> Any:
    """Of the processes that need a kernel which is not yet on disk, one compiles it and the others then load it."""
    is_callee = global_compiler_lock.is_locked()  # a second turn, taken within the first, could deadlock
    with global_compiler_lock, ExitStack() as stack:
        if not is_callee and not stored._load_index():
            with suppress(OSError):
                os.makedirs(stored._cache_path, exist_ok=True)
                _wait_for_lock(stack.enter_context(open(f"{stored._index_path}.lock", "wb")))
        return compile_(signature)


def _wait_for_lock(file: IO[bytes]) -> None:
    """But not for ever: its holder may have been suspended."""
    deadline = time.monotonic() + _LONGEST_COMPILE
    while time.monotonic() < deadline:
        with suppress(BlockingIOError):
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(0.05)


def _or_nothing(action: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return action(*arguments)
    except Exception:
        return {}


@cache
def _source_stamp(module_name: str) -> str:
    """A digest of a module's source and of the modules whose kernels it imports by name."""
    module = sys.modules[module_name]
    imported = {value.py_func.__module__ for value in vars(module).values() if numba.extending.is_jitted(value)}
    digest = hashlib.sha256(cast(Any, module.__loader__).get_data(module.__file__))
    for name in sorted(imported - {module_name}):
        digest.update(_source_stamp(name).encode())
    return digest.hexdigest()
