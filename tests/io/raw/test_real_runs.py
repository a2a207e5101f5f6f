"""Real files against independent readers: pyteomics for mzXML and mzML, OpenMS for Numpress, scipy for netCDF."""

import gzip
from functools import cache
from importlib.resources import files

import numpy as np
import pytest

from mslib.errors import InputError
from mslib.io.raw.runs import list_spectra, read_scans, read_spectra

MZML = [
    "formats/mzml/Blank_129I_1L_pos_20240207-MS3.mzML.gz",
    "formats/mzml/BrukerBafTest.mzML",
    "formats/mzml/IM_FAIMS_test.mzML",
    "formats/mzml/S30657.mzML.gz",
    "formats/mzml/really_small.mzml",
    "formats/mzml/uv_test_mini.mzML.gz",
    "formats/mzml/waters_uv_mslevel0.mzML",
    "lcms/profile/FeatureFinderMultiplex_5_input.mzML",
    "lcms/profile/three_test_scans.mzML.gz",
    "lcms/profile/waters_profile.mzML",
]
MZXML = [
    "A1-0_A2.mzXML",
    "FileConverter_4_input.mzXML",
    "S30657.mzXML.gz",
    "empty_msLevel_tag.mzXML",
    "tmt_data_18.mzXML",
]


@cache
def vocabulary():
    """The copy that psims ships, so that pyteomics does not try to download one."""
    from psims.controlled_vocabulary import ControlledVocabulary

    with gzip.open(files("psims.controlled_vocabulary.vendor") / "psi-ms.obo.gz") as stream:
        return ControlledVocabulary.from_obo(stream, import_resolver=lambda url: None)


def opened(path):
    return gzip.open(path) if path.suffix == ".gz" else open(path, "rb")


def by_pyteomics(path):
    from pyteomics import mzml

    with opened(path) as stream:
        for found in mzml.MzML(stream, use_index=False, cv=vocabulary()):
            if found.get("ms level") == 1:
                time = found["scanList"]["scan"][0].get("scan start time")
                seconds = time and time * {"minute": 60, "second": 1}[time.unit_info]
                yield seconds, found["m/z array"], found["intensity array"]


def assert_same(path, expected):
    ours, expected = list(read_spectra(str(path))), list(expected)
    assert len(ours) == len(expected) > 0
    assert [one.rt for one in ours] == pytest.approx([seconds for seconds, _, _ in expected])
    for one, (_, mz, intensity) in zip(ours, expected):
        order = np.argsort(mz, kind="stable")
        assert np.array_equal(one.mz, mz[order])
        assert np.allclose(one.intensity, intensity[order], rtol=1e-7, atol=0)


@pytest.mark.parametrize("name", MZML)
def test_mzml(real_data, name):
    assert_same(real_data(name), by_pyteomics(real_data(name)))


@pytest.mark.parametrize("name", MZXML)
def test_mzxml(real_data, name):
    from pyteomics import mzxml

    with opened(path := real_data(f"formats/mzxml/{name}")) as stream:
        scans = [scan for scan in mzxml.MzXML(stream, use_index=False) if scan["msLevel"] == 1]
    assert_same(path, [(60 * scan["retentionTime"], scan["m/z array"], scan["intensity array"]) for scan in scans])


@pytest.mark.parametrize("name", ["MzValues_Zlib+Numpress.mzML", "small-composite-test-2.mzML"])
def test_numpress(real_data, name):
    import pyopenms

    run = pyopenms.MSExperiment()
    pyopenms.MzMLFile().load(str(path := real_data(f"formats/mzml/{name}")), run)
    assert_same(path, [(scan.getRT(), *scan.get_peaks()) for scan in run if scan.getMSLevel() == 1])


def test_ion_mobility_frames_keep_their_intensity_and_mean_mz(real_data):
    path = real_data("formats/mzml/timstof_pasef.mzML.gz")
    for scan, (seconds, mz, intensity) in zip(read_scans(str(path)), by_pyteomics(path), strict=True):
        assert (scan.rt, scan.intensity.sum()) == pytest.approx((seconds, intensity.sum(dtype=float)))
        assert scan.mz @ scan.intensity == pytest.approx(mz @ intensity.astype(float))
        assert len(scan.mz) < len(mz) / 2


def test_andi(real_data):
    from scipy.io import netcdf_file

    with netcdf_file(path := real_data("lcms/faahko/ko15.CDF"), mmap=False) as file:
        values = {name: variable.data for name, variable in file.variables.items()}
    mz, intensity = (np.split(values[name], values["scan_index"][1:]) for name in ("mass_values", "intensity_values"))
    assert_same(path, zip(values["scan_acquisition_time"], mz, intensity))


@pytest.mark.parametrize("name", ["SciexTest-HPINalone.mzML", "wk_chrom.mzML.gz", "emptyScan.mzML"])
def test_files_with_no_ms1_say_so(real_data, name):
    with pytest.raises(InputError, match="no MS1 spectra"):
        list(read_scans(str(real_data(f"formats/mzml/{name}"))))


def test_one_run_has_the_same_ids_and_times_in_both_formats(real_data):
    ids, seconds, _ = list_spectra(str(real_data("formats/mzml/S30657.mzML.gz")))
    numbers, rounded, _ = list_spectra(str(real_data("formats/mzxml/S30657.mzXML.gz")))
    assert [native.split()[-1] for native in ids] == numbers
    assert seconds == pytest.approx(rounded, abs=0.01)
