"""The m/z alignment and calibration of `mslib maldi` on real spectra, as in docs/replicates.md."""

import numpy as np
import pandas as pd
from accuracy import main, real_data, run

import mslib
from mslib.io.maldi.discover import find_sources, list_spots
from mslib.io.maldi.spots import read_spot

ERRORS = [(250, 0), (-400, 0), (700, 0), (0, 0.6), (0, -1), (-900, 0.5), (1500, 1)]  # in ppm, plus Da


def parchment(folder, errors, high=np.inf):
    """Copies of the three reflector spectra, each with an error of calibration."""
    spots = list_spots(find_sources([str(real_data("maldi/zooms_parchment/spectra"))], [], None), str(folder), [])
    (folder := folder / "parchment").mkdir(exist_ok=True)
    for number, (spot, (ppm, offset)) in enumerate(zip(spots, errors)):
        mz, intensity = read_spot(spot)
        points = pd.DataFrame({"mz": mz * (1 + 1e-6 * ppm) + offset, "intensity": intensity})
        points[(mz > 1050) & (mz < high)].to_csv(folder / f"calf_{number}.csv", index=False)
    return folder


def isotopes(folder):
    """The isotope pattern at m/z 2131.1 when one of three replicates is off."""
    for error in [(0, 0), *ERRORS]:
        inputs = parchment(folder, [error, (0, 0), (0, 0)], high=2250)
        peaks = run(mslib.maldi, inputs, folder / "out", settings={"average.pattern": "number"}).to_pandas("peaks")
        heights = peaks[peaks["mz"].between(2130.6, 2134.6)]["intensity"]
        print(f"{error[0]} ppm {error[1]:+} Da:", " : ".join(f"{it:.2f}" for it in heights / heights.max()))


def calibrants(folder):
    """Every second marker is a calibrant, and the features are judged on the others; then the other way round."""
    markers = pd.read_csv(real_data("maldi/zooms_parchment/cattle_markers.csv"))["mz"].to_numpy()
    for name, errors in {"as measured": [(0, 0)] * 3, "shifted": [(300, 0), (450, -0.1), (150, 0.2)]}.items():
        inputs, settings = parchment(folder, errors, high=3100), {"average.pattern": "number"}
        plain = run(mslib.maldi, inputs, folder / "out", settings=settings).to_pandas("consensus")["mz"].to_numpy()
        measured = np.median([markers * (1 + 1e-6 * ppm) + offset for ppm, offset in errors], axis=0)
        before, after = _nearest(plain, measured), np.empty(len(markers))
        for half in (0, 1):
            result = run(mslib.maldi, inputs, folder / "out", settings=settings, calibrants=markers[half::2])
            after[1 - half :: 2] = _nearest(result.to_pandas("consensus")["mz"].to_numpy(), markers[1 - half :: 2])
        is_found = np.abs(before - measured) < 0.2
        ppm = [1e6 * np.abs(it / markers - 1)[is_found] for it in (before, after)]
        print(f"{name}, {is_found.sum()} markers: median error {np.median(ppm[0]):.1f} to {np.median(ppm[1]):.1f} ppm,")
        print(f"  largest {ppm[0].max():.1f} to {ppm[1].max():.1f} ppm")


def _nearest(mz, wanted):
    return mz[np.abs(mz - wanted[:, None]).argmin(axis=1)]


def seldi(folder):
    """Spectra that lie so far apart that they share only two reference peaks."""
    for guard in (False, True):
        result = run(
            mslib.maldi, real_data("maldi/prodata_breast_seldi/spectra"), folder / "out", settings={"warp.guard": guard}
        )
        counts = result.to_pandas("consensus")["n_runs"]
        print(f"warp.guard={guard}: {len(counts)} features, {(counts > 167 / 2).sum()} of them in most of the spectra")


if __name__ == "__main__":
    main(__doc__, isotopes, calibrants, seldi)
