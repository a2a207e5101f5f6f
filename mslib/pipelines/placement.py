"""The one rule for whether a stage runs on the driver or on the executors. Both give the same result."""

from __future__ import annotations

from collections.abc import Sequence

# As much as the driver does in the one to three seconds that starting and collecting a Spark job would cost.
# Linking has the setting `link.driver_features` instead, because its limit is the driver's memory.
DRIVER_LIMITS = {
    "groups aligned": 4,
    "bytes of identifications read": 3_000_000,
    "matches handled": 200_000,
    "runs timed": 3,
    "runs levelled": 50,
    "bytes of added runs read": 20_000_000,
    "stored values summarised": 40_000_000,
    "bytes digested": 200_000_000,
    "bytes of tables read": 100_000_000,
    "parts of ion currents written": 2,
    "ion intensities quantified": 300_000,
    "chromatogram points written": 5_000_000,
    "PDA centroids handled": 300_000,
    "spectra warped": 2_500,
    "points of added spectra processed": 5_000_000,
    "MALDI peaks handled": 1_200_000,
    "samples thresholded": 8,
    "matrix cells written": 30_000_000,
    "files of MS2 spectra and values read": 40,
    "spectrum files opened": 5_000,
}
_BYTES_IN_A_TASK = 8_000_000  # small files share a task up to this size, to spare its overhead
_FEWEST_TASKS = 16  # but not if that would leave the cores of a workstation idle


def files_in_a_task(sizes: Sequence[int]) -> int:
    return max(1, min(_BYTES_IN_A_TASK // max([1, *sizes]), len(sizes) // _FEWEST_TASKS))


def fits_driver(amount: float, work: str) -> bool:
    return bool(amount <= DRIVER_LIMITS[work])
