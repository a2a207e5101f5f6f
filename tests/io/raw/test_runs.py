import gzip
import re
import zlib
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mslib.errors import InputError
from mslib.io.raw import runs, waters
from mslib.io.raw.runs import list_spectra, read_scans, read_spectra
from mslib.io.xml import xml_scan
from mslib.scans import Series
from tests.io.raw import raw_files as raw
from tests.io.raw.raw_files import INTENSITY, MZ, array, cv, mzml, mzxml, scan, spectrum, stored_array

PLAIN = [(1.0, [100, 200], [5, 7])]
SCANS = st.lists(
    st.tuples(
        st.integers(0, 10**4),
        st.lists(st.tuples(st.integers(1, 2**20), st.integers(0, 2**20)), max_size=9, unique_by=lambda p: p[0]),
    ).map(lambda drawn: (drawn[0], [mz for mz, _ in sorted(drawn[1])], [i for _, i in sorted(drawn[1])])),
    min_size=1,
    max_size=5,
)


def listed(path, notes=None):
    return [(scan.rt, scan.mz.tolist(), scan.intensity.tolist()) for scan in read_scans(str(path), notes)]


@pytest.fixture
def write(tmp_path):
    def write(content, name="run.mzML"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return str(tmp_path / name)

    return write


@given(SCANS, st.sampled_from(list(raw.TYPES)), st.booleans(), st.integers(5, 3000))
def test_mzml_round_trip_wherever_chunks_are_cut(tmp_path, scans, dtype, compress, chunk):
    spectra = [
        spectrum(time, mz, arrays=[array(INTENSITY, intensity, dtype, compress), array(MZ, mz, dtype, compress)])
        + f"<!-- {spectrum()} -->"
        for time, mz, intensity in scans
    ]
    (tmp_path / "a.mzML").write_text(re.sub(r"<(/?)(?=[a-z])", r"<\1ms:", mzml(*spectra)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(xml_scan, "CHUNK", chunk)
        assert listed(tmp_path / "a.mzML") == scans


@given(SCANS, st.sampled_from([32, 64]), st.booleans())
def test_mzxml_round_trip_with_nested_fragments(tmp_path, scans, bits, compress):
    nested = scan(level=2, nested=scan(level=3))
    text = mzxml(*(scan(f"PT{t}S", mz, i, bits=bits, compress=compress, nested=nested) for t, mz, i in scans))
    (tmp_path / "a.mzXML").write_text(text)
    assert listed(tmp_path / "a.mzXML") == scans


@given(SCANS, st.booleans(), st.sampled_from([1, 2]))
def test_andi_round_trip(tmp_path, scans, unlimited, version):
    scans = [*scans, *PLAIN]
    raw.write_andi(tmp_path / "a.cdf", scans, unlimited=unlimited, version=version)
    (tmp_path / "a.cdf.gz").write_bytes(gzip.compress((tmp_path / "a.cdf").read_bytes()))
    assert listed(tmp_path / "a.cdf") == listed(tmp_path / "a.cdf.gz") == scans


def test_andi_with_scaled_descending_masses_in_minutes(tmp_path):
    raw.write_andi(tmp_path / "a.CDF", [(2, [800, 400], [7, 5])], unlimited=True, mass_type="h", scale=0.25, unit="min")
    assert listed(tmp_path / "a.CDF") == [(120, [100, 200], [5, 7])]
    assert next(read_scans(str(tmp_path / "a.CDF"))).series.polarity == -1


def grouped(text):
    terms = cv(*raw.TYPES["<f8"]) + raw.ZLIB + MZ
    level = cv("MS:1000511", "ms level", 1)
    groups = "".join(
        f'<referenceableParamGroup id="{name}">{content}</referenceableParamGroup>'
        for name, content in [("mz", terms), ("ms1", level)]
    )
    text = text.replace(terms, '<referenceableParamGroupRef ref="mz"/>')
    text = text.replace(level, '<referenceableParamGroupRef ref="ms1"/>')
    return text.replace("<run", f"<referenceableParamGroupList>{groups}</referenceableParamGroupList><run")


SPELLINGS = {
    "groups": grouped,
    "no accessions": lambda text: re.sub(r' (unitA|a)ccession="[^"]*"', "", text),
    "no names": lambda text: re.sub(r' (unitN|n)ame="[^"]*"', "", text),
    "new terms": lambda text: text.replace("<cvParam", cv("MS:1999999", "new > old") + "<cvParam"),
    "single quotes": lambda text: text.replace('"', "'").replace("' ", "'\r\n\t"),
    "wrapped base64": lambda text: re.sub(r"<binary>(....)", "<binary>\n \\1&#13;\r\n", text),
    "cdata": lambda text: re.sub(r"<binary>([^<]*)", r"<binary><![CDATA[\1]]>", text),
    "stale index": lambda text: text.replace("<mzML", "<indexedmzML><mzML") + "<indexListOffset>3</indexListOffset>",
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "latin-1": lambda text: text.replace("scan=1", "é").encode("latin-1"),
    "gzip without the extension": lambda text: gzip.compress(text.encode()),
    "gzip in two members": lambda text: gzip.compress(text[:99].encode()) + gzip.compress(text[99:].encode()),
    "version 1.0": lambda text: text.replace(
        '<scanList count="1">', "<spectrumDescription><precursorList></precursorList>"
    ).replace("</scanList>", "</spectrumDescription>"),
    "no level but a type": lambda text: text.replace('"MS:1000511" name="ms level"', '"MS:1000579" name=""'),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_mzml_read_alike(write, spelling):
    assert listed(write(SPELLINGS[spelling](mzml(spectrum())), "RUN.MZML")) == PLAIN


@pytest.mark.parametrize(("time", "unit"), [(90, "second"), (1.5, "minute"), (90000, "millisecond"), ("1,5", "minute")])
def test_time_units(write, time, unit):
    assert listed(write(mzml(spectrum(time, unit=unit))))[0][0] == 90


@pytest.mark.parametrize(
    "duration", ["PT90S", "PT1.5M", "PT1M30S", "PT0.025H", "P0DT0H1M30.0S", "PT9e1S", "P0Y0M0DT90S"]
)
def test_mzxml_durations(write, duration):
    assert listed(write(mzxml(scan(duration))))[0][0] == pytest.approx(90)


@pytest.mark.parametrize("with_zlib", [False, True])
@pytest.mark.parametrize(
    ("method", "accessions", "error"),
    [("linear", ("MS:1002312", "MS:1002746"), 1e-8), ("pic", ("MS:1002313", "MS:1002747"), 0),
     ("slof", ("MS:1002314", "MS:1002748"), 3e-4)],
)  # fmt: skip
def test_numpress_as_openms_writes_it(write, method, accessions, error, with_zlib):
    import base64

    import pyopenms

    config = pyopenms.NumpressConfig()
    config.setCompression(method)
    config.estimate_fixed_point, config.numpressErrorTolerance = True, -1
    for length in (1, 2, 3, 4, 500):
        values = np.sort(np.random.default_rng(length).integers(10, 2000, length)).astype(float)
        text = pyopenms.MSNumpressCoder().encodeNP(values.tolist(), with_zlib, config)
        packed = stored_array(cv(accessions[with_zlib], "") + INTENSITY, base64.b64decode(text))
        path = write(mzml(spectrum(mz=values, arrays=[array(MZ, values), packed])))
        assert listed(path)[0][2] == pytest.approx(values, rel=error * 10 if method == "linear" else error)


def test_empty_unsorted_and_other_spectra(write):
    notes = Counter()
    path = write(
        mzml(
            spectrum(3, [300, np.nan, 100], [1, 2, 3]),
            spectrum(4, level=2),
            spectrum(2, [], []),
            spectrum(5, [], arrays=[]),
            spectrum(6, level=0),
            spectrum(7, level=""),
            spectrum(8, terms=cv("MS:1000804", "electromagnetic radiation spectrum")),
            spectrum(None),
        )
    )
    assert listed(path, notes) == [(3, [100, 300], [3, 1]), (2, [], []), (5, [], [])]
    assert notes == {
        runs.NOT_MASS_SPECTRA: 3,
        runs.NO_TIME: 1,
        "spectra sorted by m/z": 1,
        "points that are not numbers dropped": 1,
    }


def test_series(write):
    window = cv("MS:1000501", "scan window lower limit", 50) + cv("MS:1000500", "scan window upper limit", 900)
    voltage = cv("MS:1001581", "FAIMS compensation voltage", -45)
    path = write(mzml(spectrum(terms=raw.POSITIVE + voltage), spectrum(terms=raw.NEGATIVE, scan=window), spectrum()))
    assert [scan.series for scan in read_scans(path)] == [Series(1, -45), Series(-1, None, (50, 900)), Series()]
    path = write(mzxml(scan(more='polarity="-" filterLine="FTMS - c cv=-60.00 Full ms" startMz="50" endMz="900"')))
    assert next(read_scans(path)).series == Series(-1, -60, (50, 900))


def waters_run(**functions):
    scans = [(time, name[1], terms) for name, (times, terms) in functions.items() for time in times]
    return mzml(*(spectrum(time, id=f"function={n} process=0 scan=1", terms=terms) for time, n, terms in sorted(scans)))


def test_waters_lock_mass_and_high_energy_are_left_out(write):
    notes, survey = Counter(), np.arange(1.0, 31)
    path = write(waters_run(f1=(survey, ""), f2=(survey + 0.5, ""), f3=([0.2, 10.2, 20.2], "")))
    assert [time for time, _, _ in listed(path, notes)] == survey.tolist()
    assert notes == {waters.LOCK_MASS: 3, waters.HIGH_ENERGY: 30}


def test_waters_functions_of_another_polarity_or_time_are_kept(write):
    survey = np.arange(10.0)
    path = write(waters_run(f1=(survey, raw.POSITIVE), f2=(survey + 0.5, raw.NEGATIVE), f3=(survey + 10, raw.POSITIVE)))
    assert len(listed(path)) == 30


def test_calibration_spectra_are_left_out(write):
    assert listed(write(mzml(spectrum(), spectrum(2, terms=cv("MS:1000928", "calibration spectrum"))))) == PLAIN


def test_a_mobility_array_is_summed_over(write):
    mz, notes = [500.001, 600, 500.000, 500.001], Counter()
    mobility = array(cv("MS:1003006", "mean inverse reduced ion mobility array"), [0.7, 0.7, 0.8, 0.9])
    path = write(mzml(spectrum(mz=mz, arrays=[array(MZ, mz), array(INTENSITY, [1, 9, 4, 3]), mobility])))
    assert listed(path, notes) == [(1, pytest.approx([500.0005, 600], abs=1e-9), [8, 9])]
    assert notes == {runs.MOBILITY_SUMMED: 1}


def test_drift_steps_of_one_frame_are_summed(write):
    steps = [
        spectrum(time, scan=cv("MS:1002476", "ion mobility drift time", step)) for time in (1, 2) for step in (1, 2)
    ]
    assert listed(write(mzml(*steps))) == [(1, [100, 200], [10, 14]), (2, [100, 200], [10, 14])]


def test_spectra_need_no_time(write):
    assert [(one.id, one.rt) for one in read_spectra(write(mzml(spectrum(None, id="A&amp;1"))))] == [("A&1", None)]


def test_times_of_all_spectra_come_without_decoding(write):
    broken = [stored_array(MZ, b"?")]
    ids, seconds, _ = list_spectra(write(mzml(spectrum(), spectrum(2, unit="minute", level=2, id="b", arrays=broken))))
    assert (ids, seconds.tolist()) == (["scan=1", "b"], [1, 120])


GOOD = mzml(spectrum(), spectrum(2))
F8 = cv(*raw.TYPES["<f8"])
REFUSED = {
    "the file is empty": "",
    "ends before </mzML>": GOOD[: GOOD.rindex("<spectrum ")],
    "gzip stream ends early": gzip.compress(GOOD.encode())[:-20],
    "zero bytes": GOOD.replace("scanList", "\0\0\0"),
    "does not end": GOOD.replace("</spectrum>", "", 1),
    "base64 text is corrupt": GOOD.replace("<binary>eJ", "<binary>?J"),
    "zlib array is corrupt": mzml(spectrum(arrays=[stored_array(F8 + raw.ZLIB + MZ, zlib.compress(bytes(16))[:-1])])),
    "does not hold the 3 points": mzml(spectrum(length=3)),
    "longer than the 1 points": mzml(spectrum(length=1)),
    "no intensity array": mzml(spectrum(arrays=[array(MZ, [1, 2])])),
    "'zstd compression'": GOOD.replace(raw.ZLIB, cv("MS:1003780", "zstd compression")),
    "'squeezed', which is not supported": GOOD.replace(raw.ZLIB, cv("MS:1999999", "squeezed")),
    "16-bit float": GOOD.replace(F8, cv("MS:1000520", "16-bit float")),
    "unknown unit 'month'": mzml(spectrum(unit="month")),
    "has no unit": mzml(spectrum(unit=None)),
    "time is 'soon'": mzml(spectrum("soon")),
    "no retention time": mzml(spectrum(None)),
    "no MS1 spectra, only 1 MS2": mzml(spectrum(level=2)),
    "no MS1 spectra, only chromatograms": mzml(),
    "'g' is used but not defined": mzml(spectrum(terms='<referenceableParamGroupRef ref="g"/>')),
    "ends before </msRun>": mzxml(scan())[:-20],
    "does not hold the 0 points": mzxml(scan()).replace('peaksCount="2"', 'peaksCount="0"'),
    "compressionType 'lzma'": mzxml(scan()).replace('"none"', '"lzma"'),
    "root <html>": "<html></html>",
    "Thermo RAW": b"\x01" + b"\xa1" + "Finnigan".encode("utf-16-le"),
    "HDF5": b"\x89HDF\r\n",
    "holds no mass spectra": b"CDF\x01" + bytes(28),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(write, cause):
    path = write(REFUSED[cause])
    with pytest.raises(InputError, match=re.escape(cause)) as caught:
        listed(path)
    assert caught.value.path == path


def test_a_truncated_andi_file_is_refused(write, tmp_path):
    raw.write_andi(tmp_path / "a.cdf", PLAIN, unlimited=True)
    with pytest.raises(InputError, match="truncated"):
        listed(write((tmp_path / "a.cdf").read_bytes()[:-2]))
