"""Makes small runs take the path of large ones."""

from contextlib import contextmanager

import pytest

from mslib.chromatogram.spool import CentroidFile


@contextmanager
def small_limits(slice_points):
    """A run then goes to a file in many tiles. It still gives its estimates from all its points, as one in memory."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("mslib.chromatogram.peak_map.MOST_IN_MEMORY", 1000)
        for module in ("peak_map", "spool"):
            patch.setattr(f"mslib.chromatogram.{module}.TILE_POINTS", slice_points // 3)
        patch.setattr("mslib.chromatogram.slices.SLICE_POINTS", slice_points)
        patch.setattr("mslib.chromatogram.detect.features._PEAKS_IN_MEMORY", 70)
        patch.setattr("mslib.pipelines.lcms.detect._POINTS_IN_A_TASK", slice_points)
        patch.setattr("mslib.pipelines.pda.cluster._ROWS_SENT", slice_points)
        yield


def spooled(peaks):
    (spool := CentroidFile()).add(0, peaks)
    return spool.as_map(peaks.rt, peaks.series, peaks.dropouts)
