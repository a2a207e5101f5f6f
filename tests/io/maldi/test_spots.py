import http.server
import io
import os
import random
import tarfile
import threading
import zipfile
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mslib import inspect
from mslib.errors import InputError
from mslib.io.describe import describe
from mslib.io.export.mzml import write_mzml
from mslib.io.files import archives, limits
from mslib.io.maldi.discover import find_sources, list_spots
from mslib.io.maldi.spots import read_spot
from tests.io.maldi.maldi_files import FLEX, write_analyze, write_ciphergen, write_flex, write_imzml, write_text

counts = st.lists(st.integers(0, 30000), min_size=1, max_size=30)
SPECTRUM = b"100,1\n101,5\n102,2\n"


@pytest.fixture
def spots(tmp_path_factory):
    return lambda *inputs: list_spots(find_sources([*map(str, inputs)], []), str(tmp_path_factory.mktemp("s")), [])


@pytest.fixture
def read(spots):
    def read_all(*inputs, notes=None):
        return {spot.run: [it.tolist() for it in read_spot(spot, notes)] for spot in spots(*inputs)}

    return read_all


def only(spectra):
    (spectrum,) = spectra.values()
    return spectrum


def pack(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w" if path.suffix == ".tar" else f"w:{path.suffix[1:]}") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if isinstance(content, tuple):
                (member.type, member.linkname), content = content, b""
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return path


@given(counts, st.sampled_from([0, 1]), st.sampled_from(["acqu", "acqus"]), st.sampled_from(["0", "-1,3e-003", "0.02"]))
def test_flex_round_trip(read, tmp_path_factory, values, order, name, ml3):
    mz, intensity = only(read(write_flex(tmp_path_factory.mktemp("flex"), values, name, BYTORDA=order, ML3=ml3)))
    time = FLEX["ML2"] + np.sqrt(1e12 / FLEX["ML1"] * np.array(mz)) + float(ml3.replace(",", ".")) * np.array(mz)
    np.testing.assert_allclose(time, FLEX["DELAY"] + FLEX["DW"] * np.arange(len(values)))
    assert intensity == values


def test_a_short_fid_is_read_and_noted(read, tmp_path):
    assert only(read(write_flex(tmp_path, [1, 2, 3], TD=5), notes=(notes := [])))[1] == [1, 2, 3]
    assert notes == ["the fid holds 3 of the 5 points that its acqu file states"]


def test_cubic_calibration_gives_readbrukerflexdatas_masses(read, tmp_path):
    constants = "48 10000 3884.868239229128 1164156.9998801197 6.1682474689786 -0.063083671657453 -34.362308485324 2"
    fid = write_flex(tmp_path, [1] * 5, DELAY=48, DW=10000, NTBCal=f"<V1.0CTOF2CalibrationConstants {constants}>")
    expected = [75.26314418514, 290.76019657100, 664.88971412215, 1190.37940622064]  # after time zero
    np.testing.assert_allclose(only(read(fid, notes=(notes := [])))[0], expected, rtol=1e-7)
    assert "cubic calibration" in notes[0]


def test_hpc_corrects_the_masses_within_its_range(read, tmp_path):
    plain = np.array(only(read(write_flex(tmp_path, [1] * 4)))[0])
    stated = {"HPClUse": "yes", "HPClOrd": 1, "HPClBLo": plain[1] - 0.1, "HPClBHi": plain[2] + 0.1}
    fid = write_flex(tmp_path, [1] * 4, HPCStr="< V1.0VectorDouble 2 0.01 1e-004  c2 0 c0 0 >", **stated)
    np.testing.assert_allclose(only(read(fid))[0], plain - [0, 1, 1, 0] * (0.01 + 1e-4 * plain))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"name": "other"}, "no acqu or acqus"),
        ({"ML1": 0}, "not calibrated"),
        ({"ML2": "?"}, "no usable value of ML2"),
        ({"ML3": -1000}, "quadratic calibration does not give rising"),
        ({"TD": 10**10}, "the limit"),
        ({"SPType": 2}, "LIFT"),
        ({"NTBCal": "<V1.0CLift2CalibrationConstants 1>"}, "V1.0CLift2CalibrationConstants, is not supported"),
        ({"HPClUse": "yes"}, "high-precision calibration"),
    ],
)
def test_a_fid_is_refused_rather_than_given_wrong_masses(read, tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read(write_flex(tmp_path, [1, 2, 3], **changes))


@given(st.lists(counts, min_size=1, max_size=4), st.booleans())
def test_imzml_round_trip_follows_each_offset(read, tmp_path_factory, rows, compressed):
    pixels = {(x, 7): [[100.0 * x + i for i in range(len(row))], row] for x, row in enumerate(rows, 1)}
    found = read(write_imzml(tmp_path_factory.mktemp("imzml") / "a.imzML", pixels, compressed))
    assert found == {f"a#x{x}y{y}": arrays for (x, y), arrays in pixels.items()}


def test_imzml_names_what_is_wrong_with_its_ibd(read, spots, tmp_path):
    path, ibd = write_imzml(tmp_path / "a.imzML", {(1, 1): ([1, 2], [3, 4])}), tmp_path / "a.ibd"
    assert len(spots(path, ibd)) == 1
    ibd.write_bytes(bytes(20))
    assert "identifier differs" in spots(path)[0].notes[0]
    with pytest.raises(InputError, match=r"a\.ibd is truncated"):
        read(path)
    ibd.unlink()
    with pytest.raises(InputError, match=r"a\.ibd, which belongs beside it, is missing"):
        read(path)


@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 9), st.sampled_from("<>"))
def test_analyze_round_trip(read, tmp_path_factory, width, height, points, order):
    image, mz = np.arange(height * width * points).reshape(height, width, points), list(range(1, points + 1))
    found = read(write_analyze(tmp_path_factory.mktemp("analyze") / "a.hdr", mz, image, order))
    assert found == {f"a#x{x + 1}y{y + 1}": [mz, image[y, x].tolist()] for y in range(height) for x in range(width)}


@given(counts)
def test_ciphergen_round_trip_has_maldiquantforeigns_masses(read, tmp_path_factory, values):
    mz, intensity = only(read(write_ciphergen(tmp_path_factory.mktemp("seldi") / "a.xml", values, 1e-8)))
    np.testing.assert_allclose(
        mz[:5], [25.999952, 25.99998272, 25.99999808, 26.00000192, 26.00001728][: len(mz)], 1e-12
    )
    assert intensity == values


@given(st.lists(counts, min_size=1, max_size=3))
def test_mzml_round_trip_with_one_spectrum_or_many(read, tmp_path_factory, rows):
    path, arrays = tmp_path_factory.mktemp("mzml") / "a.mzML", [[list(range(1, len(row) + 1)), row] for row in rows]
    with path.open("wb") as stream:
        write_mzml(stream, [("<&>", *pair) for pair in arrays], len(rows), is_profile=True)
    assert read(path) == ({"a": arrays[0]} if len(rows) == 1 else {f"a#{i}": it for i, it in enumerate(arrays, 1)})


@pytest.mark.parametrize(
    "text",
    [
        "100.5 1\n101.5 5\n102.5 2\n",
        "# m/z   \tintensity \n100.5  \t1\n101.5  \t5\n102.5  \t2\n",
        "Intensity;M/Z\n1;100,5\n5;101,5\n2;102,5\n",
        "1,100.5\n5,101.5\n2,102.5\n",
        "index,mass,intensity\n1,102.5,2\n2,101.5,5\n3,100.5,1\n",
    ],
)
def test_text_spectra(read, tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert read(tmp_path) == {"a": [[100.5, 101.5, 102.5], [1, 5, 2]]}


@pytest.mark.parametrize(
    ("text", "cause"), [("1,2,3\n4,5,6\n", "3 unnamed"), ("bin_index binned_intensity\n0 5\n1 9\n", "numbers bins")]
)
def test_ambiguous_text_is_refused(read, tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path)


def test_the_non_physical_part_is_dropped_and_noted(read, tmp_path):
    path = write_text(tmp_path / "a.csv", [-2, 0, 1, 2], [5, 5, -3, 4])
    assert only(read(path, notes=(notes := []))) == [[1, 2], [0, 4]]
    assert ["below zero" in notes[0], "negative intensities" in notes[1]] == [True, True]


def test_a_tree_gives_distinct_names_and_passes_over_labels(tmp_path):
    for folder in ("é [1]/0_A1/1/1SLin", "b/0_A1/1/1SLin"):
        write_flex(tmp_path / folder, [1, 2])
    for name in ("b/x.csv", "c/x.csv", "c/y.csv"):
        write_text(tmp_path / name, [1], [1])
    (tmp_path / "labels.csv").write_text("run,group\nx,1\n")
    (tmp_path / "empty.csv").touch()
    found = list_spots(find_sources([str(tmp_path)], passed_over := []), "", [])
    assert [spot.run for spot in found] == ["b/0_A1/1/1SLin", "b/x", "c/x", "empty", "y", "é [1]/0_A1/1/1SLin"]
    assert passed_over == [str(tmp_path / "labels.csv")]


@pytest.mark.parametrize("name", ["a.zip", "a.tar", "a.tar.gz", "a.tar.bz2", "a.tar.xz"])
def test_archives(spots, tmp_path, name):
    found = spots(pack(tmp_path / name, {"p/one.csv": SPECTRUM, "__MACOSX/p/._one.csv": b"\0", "p/notes.txt": b"Hi"}))
    assert [(spot.run, spot.source) for spot in found] == [("one", f"{tmp_path / name}/p/one.csv")]
    assert read_spot(found[0])[1].tolist() == [1, 5, 2]


@pytest.mark.parametrize("name", ["a.zip", "a.tar"])
@pytest.mark.parametrize("member", ["../out.csv", "p/../../out.csv", "..\\out.csv"])
def test_no_member_lands_outside_its_folder(tmp_path, name, member):
    with pytest.raises(InputError, match="outside the archive's folder"):
        archives.unpack(str(pack(tmp_path / name, {member: SPECTRUM})), str(tmp_path / "in"))
    assert os.listdir(tmp_path) == [name]


def test_links_are_never_made_and_absolute_names_stay_inside(tmp_path):
    members = {"link": (tarfile.SYMTYPE, str(tmp_path)), "link/a.csv": SPECTRUM, f"{tmp_path}/b.csv": SPECTRUM}
    members["copy.csv"] = (tarfile.LNKTYPE, "link/a.csv")
    names = archives.unpack(str(pack(tmp_path / "a.tar", members)), str(tmp_path / "in"))
    assert set(names) == {"link/a.csv", f"{tmp_path}/b.csv"[1:], "copy.csv"}
    assert sorted(os.listdir(tmp_path)) == ["a.tar", "in"]
    assert (tmp_path / "in/copy.csv").read_bytes() == SPECTRUM


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
@pytest.mark.parametrize("limit", ["MAX_ARCHIVE_BYTES", "MAX_ARCHIVE_MEMBERS", "MAX_INFLATION"])
def test_an_archive_is_refused_before_it_passes_a_limit(tmp_path, monkeypatch, name, limit):
    monkeypatch.setattr(limits, "INFLATION_GRACE", 100)
    monkeypatch.setattr(limits, limit, 100 if limit.endswith("BYTES") else 1)
    with pytest.raises(InputError, match="more than the limit"):
        archives.unpack(str(pack(tmp_path / name, {"a": b"1", "b": bytes(10**6)})), str(tmp_path / "in"))
    assert os.listdir(tmp_path / "in") == ["a"]


@pytest.mark.parametrize("kept", [100, 1024, 1100, 1540])
def test_a_truncated_archive_is_never_taken_for_a_short_one(spots, tmp_path, kept):
    path = pack(tmp_path / "a.tar", {"a.csv": SPECTRUM, "b.csv": SPECTRUM})
    path.write_bytes(path.read_bytes()[:kept])
    assert "truncated or corrupt" in spots(path)[0].error


@pytest.fixture
def server(tmp_path, monkeypatch):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            if self.path == "/cut.csv":
                self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 999\r\n\r\n" + SPECTRUM)
            elif self.path == "/moved.zip":
                self.wfile.write(b"HTTP/1.0 302 Found\r\nLocation: /a.zip\r\n\r\n")
            else:
                super().do_GET()

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as running:
        threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def test_addresses(server, spots, tmp_path):
    pack(tmp_path / "a.zip", {"one.csv": SPECTRUM})
    write_imzml(tmp_path / "image.imzML", {(1, 1): ([1, 2], [3, 4])})
    (tmp_path / "two words.csv").write_bytes(SPECTRUM)
    names = ["moved.zip", "image.imzML", "two words.csv?token=secret", "gone.csv", "cut.csv"]
    found = spots(*(f"{server}/{name}" for name in names))
    assert {spot.run: spot.error or read_spot(spot)[1].tolist() for spot in found} == {
        "cut": "the download broke off",
        "gone": "the server answers 404 File not found",
        "image#x1y1": [3, 4],
        "one": [1, 5, 2],
        "two words": [1, 5, 2],
    }
    assert "secret" not in repr(found)
    described = inspect(f"{server}/{name}" for name in names)
    assert [it.get("ms1_intensity") for it in described] == [8, 7, 8, None, None]
    assert "secret" not in repr(described)


def test_damaged_files_end_in_data_or_our_own_error(spots, tmp_path):
    inputs = [
        write_flex(tmp_path / "flex", range(9), NTBCal="<V1.0CTOF2CalibrationConstants 1 1 280 2e6 1 -0.01 -3 2>"),
        write_imzml(tmp_path / "a.imzML", {(1, 1): ([1, 2], [3, 4]), (2, 1): ([1, 2], [3, 4])}, compressed=True),
        write_analyze(tmp_path / "b.hdr", [1, 2, 3], np.ones((2, 2, 3))),
        write_ciphergen(tmp_path / "c.xml", range(9)),
        *(pack(tmp_path / name, {"p/a.csv": SPECTRUM}) for name in ("d.zip", "e.tar", "f.tar.gz")),
    ]
    draw, outcomes = random.Random(0), set()
    for file in sorted(path for path in tmp_path.rglob("*") if path.is_file()):
        whole = file.read_bytes()
        owner = next(path for path in inputs if path.parent == file.parent and file.stem in (path.stem, "acqu"))
        for _ in range(int(os.environ.get("MSLIB_FUZZ", 40))):
            at = draw.randrange(min(len(whole), 2000))
            damage = draw.choice([draw.randbytes(1), b"\xff" * 4, b"9" * 12, b"-", b"e999", b"\0", b""])
            file.write_bytes(whole[:at] + damage + (whole[at + draw.choice([1, len(damage)]) :] if damage else b""))
            try:
                for spot in spots(owner):
                    mz, intensity = read_spot(spot)
                    assert len(mz) == len(intensity) and np.isfinite([mz, intensity]).all() and (np.diff(mz) >= 0).all()
                outcomes.add("data")
            except InputError:
                outcomes.add("error")
        file.write_bytes(whole)
    assert outcomes == {"data", "error"}


def test_real_files_agree_with_maldiquantforeign(spots, real_data):
    flex = [describe(spot.path) for spot in spots(real_data("formats/bruker_flex"))]
    assert [it["ms1_intensity"] for it in flex] == [
        40162490,
        26658530,
        57133322,
        42862046,
        31106358,
        26416856,
        40162490,
    ]
    assert [flex[3]["mz_min"], flex[3]["mz_max"]] == pytest.approx([1961.21495194087, 20135.9044335439], 1e-12)
    image = {spot.stored.position: read_spot(spot) for spot in spots(real_data("formats/analyze75"))}
    assert [image[at][1].sum() for at in [(1, 1, 1), (1, 2, 1), (2, 1, 1)]] == [408892, 339324, 360634]
    assert image[3, 3, 1][0][[0, -1]] == pytest.approx([928.635925292969, 3010.869873046875], 1e-12)
    for kind in ("Continuous", "Processed"):
        pixels = spots(real_data(f"formats/imzml/Example_{kind}.imzML"))
        assert [len(pixels), pixels[3].stored.position, pixels[3].notes] == [9, (1, 2, 1), ()]
        assert read_spot(pixels[3])[1].sum() == pytest.approx(200.9633, abs=1e-4)
