"""The stage that writes `matrix.tsv`. Tasks format its pieces, and the driver only joins their bytes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from mslib._faults import retried
from mslib.io.files import fs
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.matrix_tsv import MATRIX, Part, write_matrix

_HUGE_CELLS = 2_000_000_000  # at least a byte each


def write_matrix_file(
    job: Job, columns: Sequence[str], parts: Sequence[Callable[[], Part]], rows: int, name: str = MATRIX
) -> None:
    """`parts` load the pieces, which have about so many `rows` in all."""
    path, cells = job.draft.path(name), rows * len(columns)
    if cells > _HUGE_CELLS:
        job.warnings.append(
            f"{name} has {cells / 1e9:.0f} billion cells. To leave it out, use --set matrix.write=false."
        )
    with job.stage("matrix"):
        on_driver = fits_driver(cells, "matrix cells written")
        if on_driver and (len(parts) == 1 or fs.is_remote(path)):  # there, pieces would have to travel twice
            retried(lambda: write_matrix(path, columns, (load() for load in parts)))()
            return
        paths = [job.draft.scratch(f"{name}-{number}") for number in range(len(parts))]
        pieces = [(piece, piece == paths[0], load) for piece, load in zip(paths, parts)]
        job.engine.map("Writing the matrix", partial(_write_piece, columns), pieces, on_driver=on_driver, threaded=True)
        fs.concatenate(paths, path)


def _write_piece(columns: Sequence[str], piece: tuple[str, bool, Callable[[], Part]]) -> None:
    path, is_first, load = piece
    write_matrix(path, columns, [load()], has_header=is_first)
