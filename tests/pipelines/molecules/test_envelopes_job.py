"""A result from before areas included M+2 meets runs whose areas do."""

import numpy as np
import pytest

import mslib
from mslib.pipelines.lcms import detect
from tests.io.raw import raw_files as raw

pytestmark = pytest.mark.usefixtures("no_report")
MZ, RT = 250.0123 + 11.1037 * np.arange(12), 12.0 + (7 * np.arange(12)) % 36


def brominated(path):
    rng, scans = np.random.default_rng(list(path.name.encode())), []
    for time in np.arange(0, 60, 0.5):
        mz = np.add.outer(MZ, [0, 1.99795]).ravel() * rng.normal(1, 1e-6, 24)
        height = np.outer(1e6 * np.exp(-0.5 * ((time - RT) / 1.5) ** 2), [1, 0.97]).ravel() * rng.normal(1, 0.02, 24)
        scans.append(raw.spectrum(time, mz[height > 1e3], height[height > 1e3]))
    path.write_text(raw.mzml(*scans))
    return path


def test_mixing_older_and_newer_areas_warns(no_jvm, tmp_path, monkeypatch):
    def lcms(run, out):
        path = brominated(tmp_path / f"{run}.mzML")
        return mslib.lcms(no_jvm, path, tmp_path / out, preset="small-molecule", add=True)

    def as_before(*arguments, detect_run=detect.detect_run):
        features, estimates = detect_run(*arguments)
        return features.drop(columns="heavy_factor"), estimates

    def warns(result):
        return "without the isotopes of chlorine" in " ".join(result.manifest["warnings"])

    with monkeypatch.context() as patch:
        patch.setattr(detect, "detect_run", as_before)
        old = lcms("a", "old")
    assert warns(mslib.merge(no_jvm, [old, lcms("b", "new")], tmp_path / "merged"))
    assert warns(lcms("b", "old"))
    assert not warns(lcms("c", "new"))
