import base64
import gzip
import re
import socket
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest

import mslib
from mslib.errors import InputError
from mslib.io.files import fs
from mslib.io.files.digest import read_digested
from mslib.io.raw import runs
from tests.io.raw import raw_files as raw
from tests.io.raw.raw_files import INTENSITY, MZ, cv, mzml, spectrum, stored_array

h5py = pytest.importorskip("h5py")
F8 = cv(*raw.TYPES["<f8"])
PREDICTIONS = {"delta": "MS:1003089", "linear": "MS:1003090"}


@pytest.fixture(autouse=True)
def offline(monkeypatch):
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: pytest.fail("the network was used"))


def external(terms, dataset, offset, length, encoded=0):
    where = cv("MS:1002841", "external HDF5 dataset", dataset) + cv("MS:1002842", "external offset", offset)
    where += cv("MS:1002843", "external array length", length)
    return f'<binaryDataArray encodedLength="{encoded}">{terms}{where}<binary/></binaryDataArray>'


def write(path, xml, **datasets):
    with h5py.File(path, "w") as file:
        for name, values in {"mzML": np.frombuffer(xml.encode(), np.int8), **datasets}.items():
            file.create_dataset(name, data=values, compression="gzip")
    return str(path)


def converted(xml, path):
    """The same XML, with its arrays moved into datasets."""
    stored = {"f8": [], "f4": []}

    def move(match):
        terms, content = match[1], base64.b64decode(match[2])
        name = "f8" if "MS:1000523" in terms else "f4"
        values = np.frombuffer(zlib.decompress(content) if "MS:1000574" in terms and content else content, name)
        stored[name].append(values)
        return external(terms, name, sum(map(len, stored[name])) - len(values), len(values))

    xml = re.sub(r"(?s)<binaryDataArray [^>]*>(.*?)<binary>(.*?)</binary>\s*</binaryDataArray>", move, xml)
    return write(path, xml, **{name: np.concatenate(it) for name, it in stored.items() if it})


def one_array(path, terms, values, length, **more):
    arrays = [
        external(MZ + terms, "mz", 0, more.pop("stated", len(values)), **more),
        raw.array(INTENSITY, [1] * length),
    ]
    return write(path, mzml(spectrum(arrays=arrays, length=length)), mz=values)


def content(path):
    return [(*it[:2], it.mz.tolist(), it.intensity.tolist(), *it[4:]) for it in runs.read_spectra(str(path))]


RUN = mzml(
    spectrum(1, unit="minute", terms=raw.NEGATIVE + cv("MS:1001581", "FAIMS compensation voltage", -45)),
    spectrum(70, level=2, id="scan=2"),
    spectrum(80, (), (), id="scan=3", terms=cv("MS:1000128", "profile spectrum")),
    spectrum(90, (3, 4, 5), (6, 7, 8), id="scan=4", scan=cv("MS:1000512", "filter string", "FTMS + cv=-60 [1-9]")),
)


def test_a_run_reads_as_it_does_in_mzml(tmp_path):
    (tmp_path / "a.mzML").write_text(RUN)
    path = converted(RUN, tmp_path / "b.MZMLB")
    (tmp_path / "c.mzMLb.gz").write_bytes(gzip.compress(Path(path).read_bytes()))
    assert content(path) == content(tmp_path / "a.mzML") == content(tmp_path / "c.mzMLb.gz")
    assert content(path)[0][:4] == ("scan=1", 60, [100, 200], [5, 7]) and runs.has_faims(path)
    assert [it["format"] for it in mslib.inspect(tmp_path)] == ["mzML", "mzMLb", "mzMLb"]
    assert list(runs.read_records(path))[1].arrays()[1].tolist() == [5, 7]  # MS2, once the file has been closed
    assert read_digested(path, lambda: content(path))[1] == read_digested(path)[1]


def test_on_an_object_store(tmp_path, model_store):
    path = converted(RUN, tmp_path / "a.mzMLb")
    model_store("gcs")
    fs.copy(path, uri := "model://bucket/a.mzMLb")
    assert content(uri) == content(path)


@pytest.mark.parametrize("name", ["IM_FAIMS_test", "uv_test_mini"])
def test_real_runs_read_as_they_do_in_mzml(real_data, tmp_path, name):
    source = next(Path(real_data("formats/mzml")).glob(f"{name}.*"))
    xml = (gzip.decompress if source.suffix == ".gz" else bytes)(source.read_bytes()).decode("latin-1")
    assert content(converted(xml, tmp_path / "a.mzMLb")) == content(source) != []


def test_a_real_file_holds_what_its_datasets_do(real_data):
    path = real_data("formats/other/test_old.mzMLb")
    found = content(path)
    with h5py.File(path) as file:
        assert [it[2] for it in found] == [file[f"spectrum_MS_1000514_float{it}"][:].tolist() for it in (64, 32)]
        assert found[0][3] + found[1][3] == file["spectrum_MS_1000515_float32"][:].tolist()


@pytest.mark.filterwarnings("ignore:hdf5plugin")
@pytest.mark.parametrize("kind", PREDICTIONS)
@pytest.mark.parametrize("dtype", ["<f4", "<f8"])
def test_prediction_is_undone_to_the_last_bit(tmp_path, kind, dtype):
    from psims.mzml import binary_encoding as peer

    mz = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, 2000)).astype(dtype) + 300
    stored = getattr(peer, f"{kind}_encode")(mz)
    terms = cv(*raw.TYPES[dtype]) + cv(PREDICTIONS[kind], f"truncation, {kind} prediction and zlib compression")
    (read,) = runs.read_spectra(one_array(tmp_path / "a.mzMLb", terms, stored, len(mz)))
    assert np.array_equal(read.mz, getattr(peer, f"{kind}_predict")(stored)) and np.allclose(read.mz, mz, rtol=1e-5)


@pytest.mark.parametrize("accession", ["MS:1002312", "MS:1002746"])
@pytest.mark.parametrize("lengths", [{}, {"stated": 3, "encoded": 17}])
def test_numpress(tmp_path, accession, lengths):
    stored = np.array(10, ">f8").tobytes() + np.array([1000, 2000], "<u4").tobytes() + b"\x75"  # then 3000 + 5
    path = one_array(tmp_path / "a.mzMLb", F8 + cv(accession, ""), np.frombuffer(stored, "V1"), 3, **lengths)
    assert content(path)[0][2] == [100, 200, 300.5]


@pytest.mark.parametrize(
    ("cause", "arrays"),
    [
        ("beyond the end", [external(MZ + F8, "mz", 1, 2)]),
        ("does not hold the 2 points", [external(MZ + F8, "mz", 0, 1)]),
        ("offset is negative", [external(MZ + F8, "mz", -2, 2)]),
        ("the dataset 'other'", [external(MZ + F8, "other", 0, 2)]),
        ("does not hold numbers", [external(MZ + F8, "mzML", 0, 2)]),
        ("zstd", [external(MZ + F8 + cv("MS:1003780", "zstd compression"), "mz", 0, 2)]),
        ("does not hold the 2 points", [stored_array(MZ + F8, b"")]),
    ],
)
def test_wrong_arrays_are_refused(tmp_path, cause, arrays):
    with pytest.raises(InputError, match=cause):
        content(write(tmp_path / "a.mzMLb", mzml(spectrum(arrays=arrays)), mz=np.ones(2)))


def test_cut_and_damaged_files_are_refused(tmp_path):
    path = Path(converted(RUN, tmp_path / "a.mzMLb"))
    whole = path.read_bytes()
    with h5py.File(path) as file:
        at = file["f8"].id.get_chunk_info(0).byte_offset + 4
    for damaged in [whole[:8], whole[: len(whole) // 2], whole[:-1], whole[:at] + b"\xff\xff" + whole[at + 2 :]]:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="truncated or corrupt"):
            content(path)


def test_a_damaged_number_type_is_refused(tmp_path):
    path = Path(converted(RUN, tmp_path / "a.mzMLb"))
    bias = b"\x34\x0b\x00\x34\xff\x03"  # the end of the description of a 64-bit float
    path.write_bytes(path.read_bytes().replace(bias, bias[:4] + b"\xfe\x03"))
    with pytest.raises(InputError, match="no standard type"):
        content(path)


def test_what_is_not_installed_is_named(tmp_path, monkeypatch):
    path = converted(RUN, tmp_path / "a.mzMLb")
    with h5py.File(path, "a") as file:
        file.create_dataset("more", (2,), "f8", compression=300, allow_unknown_filter=True)
    with pytest.raises(InputError, match=r"cannot be read: .* filter 300; pip install hdf5plugin"):
        content(path)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(InputError, match=re.escape("pip install 'mslib-spark[mzmlb]'")):
        content(path)
