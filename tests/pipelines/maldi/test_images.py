import numpy as np
import pytest

from mslib.errors import UsageError
from mslib.pipelines.maldi import binning
from mslib.pipelines.maldi.command import maldi
from tests.io.maldi.maldi_files import write_imzml

AXIS = np.linspace(3000, 5000, 1500)
COMMON, LESION, SCATTERED = [3200, 3600, 4000, 4750, 4900], 4442.6, 3400
SETTINGS = {"smooth.half_window": 5, "baseline.half_window": 40, "peaks.snr": 8}
pytestmark = pytest.mark.usefixtures("no_report")


def pixel(seed, peaks=COMMON, gain=1):
    shapes = np.exp(-0.5 * ((AXIS[:, None] - np.array(peaks)) / 5) ** 2)
    return AXIS, np.random.default_rng(seed).poisson(gain * (30 + 2000 * shapes.sum(axis=1)))


def mz_of(result):
    return result.to_pandas("consensus")["mz"].to_numpy()


@pytest.fixture(scope="module")
def slide(tmp_path_factory):
    """A bright lesion of 16 pixels in 100, and another ion in 17 that do not touch."""
    pixels = {}
    for x, y in np.ndindex(10, 10):
        is_lesion = x < 4 and y < 4
        peaks = [*COMMON, *[LESION] * is_lesion, *[SCATTERED] * ((x + 3 * y) % 6 == 0)]
        pixels[x + 1, y + 1] = pixel(10 * x + y, peaks, 10 if is_lesion else 1)
    return write_imzml(tmp_path_factory.mktemp("image") / "slide.imzML", pixels)


def test_an_ion_of_neighbouring_pixels_is_kept_and_they_are_not_flagged(no_jvm, slide, tmp_path, monkeypatch):
    result = maldi(no_jvm, slide, tmp_path / "whole", settings=SETTINGS)
    np.testing.assert_allclose(mz_of(result), sorted([*COMMON, LESION]), atol=1)
    assert result.to_pandas("consensus")["n_runs"].tolist() == [100, 100, 100, 16, 100, 100]
    assert set(result.to_pandas("runs")["status"]) == {"ok"}
    assert not result.manifest["warnings"]
    assert "1 image with 100 pixels" in result.manifest["summary"][0]
    assert result.plot("ion_images").axes[3].get_title("left").startswith("m/z 444")
    for absent in (LESION - 19, np.nan):
        with pytest.raises(UsageError, match=r"no feature lies near .* the nearest is at"):
            result.plot("ion_images", mz=absent)
    monkeypatch.setattr(binning, "BLOCK_ROWS", 100)
    monkeypatch.setattr(binning, "_STRIDE", 5)
    np.testing.assert_allclose(mz_of(maldi(no_jvm, slide, tmp_path / "blocks", settings=SETTINGS)), mz_of(result))


def test_a_frequency_that_is_given_wins(no_jvm, slide, tmp_path):
    result = maldi(no_jvm, slide, tmp_path, settings=SETTINGS | {"filter.min_frequency": 0.25})
    np.testing.assert_allclose(mz_of(result), COMMON, atol=1)


@pytest.mark.parametrize("add", [False, True])
def test_empty_pixels_are_one_note(no_jvm, tmp_path, add):
    pixels = {(x, 1): pixel(x) for x in range(1, 5)} | {(5, 1): ([], []), (6, 1): (AXIS, 0 * AXIS)}
    images = [write_imzml(tmp_path / "a.imzML", pixels)]
    result = maldi(no_jvm, images, tmp_path / "out", settings=SETTINGS, add=add)
    assert result.manifest["left_out"] == result.manifest["warnings"] == []
    assert sum("2 empty pixels" in it for it in result.manifest["summary"]) == 1
    images.append(write_imzml(tmp_path / "b.imzML", {(1, 1): pixel(7), (2, 1): ([], [])}))
    grown = maldi(no_jvm, images, tmp_path / "out", add=True).manifest
    assert grown["left_out"] == grown["warnings"] == []
    (note,) = [it for it in grown["summary"] if "empty" in it or "unreadable" in it]
    assert note.startswith("Passed over 1 empty pixel,")


def test_an_image_without_any_spectrum_is_left_out(no_jvm, tmp_path):
    write_imzml(tmp_path / "a.imzML", {(x, 1): pixel(x) for x in (1, 2)})
    write_imzml(tmp_path / "blank.imzML", {(1, 1): ([], [])})
    (left_out,) = maldi(no_jvm, tmp_path, tmp_path / "out", settings=SETTINGS).manifest["left_out"]
    assert left_out["path"].endswith("blank.imzML")


@pytest.mark.parametrize("scale", ["tic", "none"])
def test_a_pixel_with_a_short_axis_does_not_narrow_its_image(no_jvm, tmp_path, scale):
    pixels = {(x, 1): pixel(x) for x in range(1, 5)} | {(5, 1): [it[:1000] for it in pixel(5)]}
    image, settings = write_imzml(tmp_path / "a.imzML", pixels), SETTINGS | {"scale.method": scale}
    np.testing.assert_allclose(mz_of(maldi(no_jvm, image, tmp_path / "all", settings=settings)), COMMON, atol=1)
    beyond = maldi(no_jvm, image, tmp_path / "end", settings=settings | {"trim.mz_min": 4500})
    assert not beyond.manifest["left_out"]
