"""The `mslib` command."""

from __future__ import annotations

import gc
import logging
import os
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from json import dumps
from typing import TYPE_CHECKING, Any

import mslib
from mslib._arguments import build_parser
from mslib.errors import MslibError, UsageError

if TYPE_CHECKING:
    from mslib.results.result import Result

DONE, FAILED, WRONG_USAGE, INCOMPLETE, INTERRUPTED = 0, 1, 2, 3, 130
_MOST_LINES = 20


def run(command: str | None = None) -> None:
    """The entry point. It exits only on failure, because Databricks takes any SystemExit for one."""
    with suppress(ValueError):  # not the main thread
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(AttributeError):  # the summary names runs, and a scheduler's locale may be ASCII
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # Imports and plots make many small objects that last, and the collector would search them again and again.
    gc.set_threshold(50_000, 20, 20)
    status = main([command, *sys.argv[1:]] if command else None)
    gc.freeze()  # and again as the process ends
    if status:
        sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(build_parser().parse_args(argv))
    command = options.pop("command")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # the cores belong to Spark's tasks
    log = logging.getLogger("mslib")
    log.setLevel(logging.INFO)
    log.addHandler(handler := logging.StreamHandler())
    try:
        _join_the_submitted_application(options.get("master"))
        return _inspect(**options) if command == "inspect" else _run_job(command, options)
    except MslibError as error:
        print(f"mslib: {error}", file=sys.stderr)
        return WRONG_USAGE if isinstance(error, UsageError) else FAILED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except OSError as error:
        print(f"mslib: {error.filename}: {error.strerror}" if error.filename else f"mslib: {error}", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        print("mslib: interrupted; run the same command again to go on from here", file=sys.stderr)
        return INTERRUPTED
    finally:
        log.removeHandler(handler)


def _join_the_submitted_application(master: str | None) -> None:
    """YARN's cluster mode fails an application without a SparkContext after 100 s, even one that needs none."""
    if "PYSPARK_GATEWAY_PORT" in os.environ:
        from mslib.spark.session import check_master, start_session

        check_master(master)
        start_session(master)


def _inspect(inputs: list[str], json: bool) -> int:
    from mslib.io.describe import format_description
    from mslib.pipelines.inspect import describe_all

    read = unread = 0
    for description in describe_all(inputs):
        if "error" in description:
            print(f"mslib: {description['path']}: {description['error']}", file=sys.stderr)
        if json or "error" not in description:
            print(dumps(description) if json else format_description(description), flush=True)
        unread += "error" in description
        read += "error" not in description
    return DONE if not unread else INCOMPLETE if read else FAILED


def _run_job(command: str, options: dict[str, Any]) -> int:
    started = time.perf_counter()
    if "settings" in options:
        options["settings"] = dict(options["settings"] or ())
    from mslib.io.files.local import printable
    from mslib.results.catalog import quoted_schema
    from mslib.spark.engine import Engine
    from mslib.spark.session import check_master

    master = options.pop("master", None)
    is_strict = options.pop("strict", False)
    schema = options.pop("tables", None)
    check_master(master)
    if schema is not None:
        quoted_schema(schema)
    result = getattr(mslib, command)(Engine(master=master, progress=True), **options)
    if command == "export":
        print(f"Wrote {printable(options['out'])}")
        return DONE
    status = _summarise(result, command, time.perf_counter() - started, is_strict) if result._is_news else DONE
    if schema is not None:
        print(f"Saved {len(result.save_tables(schema))} tables to {schema}.")
    return status


def _summarise(result: Result, command: str, seconds: float, is_strict: bool) -> int:
    manifest = result.manifest
    record = manifest["analyses"].get(command, manifest)
    left_out = [f"left out {entry['path']}: {entry['cause']}" for entry in record["left_out"]]
    for lines in ([f"warning: {line}" for line in record["warnings"]], left_out):
        more = [f"and {len(lines) - _MOST_LINES} more, listed in manifest.json"] if len(lines) > _MOST_LINES else []
        for line in lines[:_MOST_LINES] + more:
            print(f"mslib: {line}", file=sys.stderr)
    for line in record["summary"]:
        print(line)
    files = [name for name in manifest["files"] if "/" not in name]
    print(f"Result in {result.path} after {seconds:.0f} s: {', '.join(files)} and {len(result.tables)} tables.")
    return INCOMPLETE if left_out or (is_strict and record["warnings"]) else DONE
