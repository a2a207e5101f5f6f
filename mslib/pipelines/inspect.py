"""The public `inspect`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from mslib.errors import InputError
from mslib.io.describe import describe, is_known
from mslib.io.files.discover import find_inputs
from mslib.io.files.download import is_url, public_url
from mslib.io.files.fs import PathLike, as_paths


def inspect(inputs: PathLike | Iterable[PathLike]) -> list[dict[str, Any]]:
    """Describe what files hold, without Spark.

    Args:
        inputs: Files, folders, globs or URIs of runs, spectra, feature lists or identifications; or http(s)
            addresses of spectra.

    Returns:
        A dictionary for each file, as `mslib inspect --json` prints it. Each has `path`, `format`, `ms1_spectra`,
        `ms1_intensity`, `rt_min` and `rt_max`, and more by the kind of file. That of a file which cannot be read has
        only `path` and `error`.

    Raises:
        UsageError: A path does not exist, or holds no file of a known kind.

    Example:
        >>> pandas.DataFrame(mslib.inspect("runs"))
    """
    return list(describe_all(as_paths(inputs)))


def describe_all(patterns: list[str]) -> Iterator[dict[str, Any]]:
    urls, local = [it for it in patterns if is_url(it)], [it for it in patterns if not is_url(it)]
    files = find_inputs(local, is_known) if local or not urls else []
    for path in [*(file.path for file in files), *urls]:
        try:
            yield describe(path)
        except InputError as error:
            yield {"path": public_url(path) if is_url(path) else path, "error": error.cause}
