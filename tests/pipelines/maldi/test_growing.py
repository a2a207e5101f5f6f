"""`mslib maldi --add` and `--remove`. A new sample's oracle is `--reference`, and any other's its old values."""

import gzip
import os
import random
import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib.cli import main
from mslib.errors import InputError, MslibError, UsageError
from mslib.io.maldi import spots
from mslib.pipelines.maldi import binning
from mslib.pipelines.maldi.growth import peaks as update_peaks
from mslib.results.store import Draft
from tests.io.maldi.maldi_files import write_flex, write_imzml, write_text
from tests.manual_inputs import linear_spectrum
from tests.pipelines.maldi import test_bayes
from tests.pipelines.maldi.test_maldi import AXIS, MARKERS, SETTINGS, SHARED_PEAKS, matrix, spectrum

pytestmark = pytest.mark.usefixtures("no_report")
CLOCK = count(1_700_000_000)  # file times that differ however quick the test is


def content(seed):
    return spectrum(seed, [*SHARED_PEAKS, MARKERS["ab"[seed % 2]]], 70 * (seed % 9) - 280)


def touch(path):
    os.utime(path, (now := next(CLOCK), now))
    return path


def compress(path):
    Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    path.unlink()
    return Path(f"{path}.gz")


class Lab:
    """A folder of spectra, and its result."""

    def __init__(self, engine, root):
        self.engine, self.root, self.folder, self.out = engine, root, root / "spectra", root / "out"
        self.folder.mkdir(parents=True)

    def put(self, name, seed):
        return touch(write_text(self.folder / f"{name}.csv", *content(seed)))

    def sheet(self, **samples):
        rows = "".join(f"{run},{sample}\n" for run, sample in samples.items())
        (self.root / "sheet.csv").write_text(f"run,sample\n{rows}")
        return self.root / "sheet.csv"

    def add(self, inputs=None, settings=None, **options):
        inputs = self.folder if inputs is None else inputs
        return mslib.maldi(
            self.engine, inputs, self.out, settings=SETTINGS | (settings or {}), **{"add": True} | options
        )

    def remove(self, *runs):
        return mslib.maldi(self.engine, None, self.out, remove=runs)

    def alone(self, inputs, **options):
        out = self.root / f"alone{next(CLOCK)}"
        return matrix(mslib.maldi(self.engine, inputs, out, reference=self.out, **options))

    def parts(self, *tables):
        return {it: (it.stat().st_ino, it.read_bytes()) for table in tables for it in (self.out / table).iterdir()}


@pytest.fixture
def lab(no_jvm, tmp_path):
    return Lab(no_jvm, tmp_path)


@pytest.fixture
def began(lab):
    """The matrix of a plain build from a, b and c."""
    for seed, name in enumerate("abc"):
        lab.put(name, seed)
    return matrix(lab.add(add=False))


def same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


def last_update(result):
    rows = result.to_pandas("updates").query("update == update.max()")
    return dict(zip(rows["run"], rows["change"]))


def summary(result):
    return " ".join(result.manifest["summary"])


def check_tables(result):
    """The tables, as pandas reads their folders, agree with each other and with the matrix."""
    runs, samples, spectra, peaks, warps, consensus = (
        pd.read_parquet(f"{result.path}/{it}")
        for it in ("runs", "samples", "spectra", "peaks", "mz_warps", "consensus")
    )
    assert runs["run"].is_unique
    assert runs["run"].tolist() == samples["run"].tolist() == spectra["run"].tolist()
    assert warps["run"].value_counts().to_dict() == spectra.set_index("run")["n_matched"].dropna().to_dict()
    detected = peaks["feature_id"][~peaks["filled"]].value_counts().reindex(consensus["feature_id"], fill_value=0)
    assert consensus["n_runs"].tolist() == detected.tolist()
    assert set(peaks["sample"]) == set(samples["sample"][runs["status"] != "failed"])
    wide = peaks.pivot(index="feature_id", columns="sample", values="intensity")
    np.testing.assert_allclose(wide.reindex(columns=samples["sample"].unique()), matrix(result), rtol=1e-9)


@pytest.mark.parametrize("scale", ["tic", "pqn"])
def test_new_spectra_join_and_nothing_else_is_read_or_written(lab, monkeypatch, scale):
    for seed, name in enumerate("bcd"):
        lab.put(name, seed)
    began = matrix(lab.add(settings={"scale.method": scale}))
    expected, parts = lab.alone([lab.put("a", 5), lab.put("e", 6)]), lab.parts("peaks", "mz_warps", "example_spectra")
    read, as_recorded = set(), spots._as_recorded
    monkeypatch.setattr(spots, "_as_recorded", lambda spot, notes: read.add(spot.run) or as_recorded(spot, notes))
    grown = mslib.maldi(lab.engine, lab.folder, lab.out, add=True)
    same(matrix(grown), began.join(expected)[list("abcde")])
    assert read == {"a", "e"}
    assert parts.items() < lab.parts("peaks", "mz_warps", "example_spectra").items()
    assert grown.to_pandas("updates")["update"].tolist() == [0, 0, 0, 1, 1]
    assert grown.manifest["parameters"]["scale.method"] == scale
    assert "not among the features" not in summary(grown)
    assert "matches only" not in summary(grown)
    check_tables(grown)
    assert lab.add().manifest == grown.manifest


def test_the_first_night_is_a_build_in_which_a_copy_is_no_run(lab, began):
    shutil.copy(lab.folder / "a.csv", lab.folder / "twin.csv")
    lab.out = lab.root / "added"
    same(matrix(lab.add()), began)
    lab.out = lab.root / "plain"
    assert list(matrix(lab.add(add=False))) == list(matrix(lab.add())) == ["a", "b", "c", "twin"]


def test_a_spectrum_is_known_by_its_content(lab, began):
    compress(lab.folder / "a.csv")
    (lab.folder / "b.csv").rename(lab.folder / "other.csv")
    lab.folder = lab.folder.rename(lab.root / "moved")
    result = lab.add()
    same(matrix(result), began)
    assert last_update(result) == dict.fromkeys("abc", "moved")
    assert result.to_pandas("runs")["path"].tolist() == [
        f"{lab.folder}/{it}" for it in ("a.csv.gz", "other.csv", "c.csv")
    ]
    archive = shutil.make_archive(lab.root / "all", "zip", lab.folder)
    shutil.rmtree(lab.folder)
    same(matrix(lab.add(archive)), began)
    mslib.export(None, lab.out, format="spectra-csv", out=lab.root / "spectra.csv")


def test_an_unchanged_archive_is_not_unpacked(lab, began, monkeypatch):
    (lab.root / "new").mkdir()
    (lab.root / "new/junk.mzML").write_text("<mzML>")
    write_text(lab.root / "new/d.csv", *content(3))
    shutil.make_archive(lab.folder / "plate", "gztar", lab.root / "new")
    assert last_update(lab.add()) == {"d": "added", "junk": "failed"}
    monkeypatch.setattr("mslib.io.files.archives.unpack", lambda *_: pytest.fail("it was unpacked"))
    lab.put("e", 4)
    assert last_update(lab.add()) == {"e": "added"}
    assert list(matrix(lab.remove(lab.folder / "plate.tar.gz"))) == ["a", "b", "c", "e"]


def test_bruker_plates_have_the_same_spots_and_a_new_calibration_is_a_change(lab):
    def write(plate, spot, seed, **changes):
        folder = write_flex(lab.folder / f"{plate}/0_{spot}/1/1SLin", content(seed)[1], **changes).parent
        touch(folder / "acqu")
        os.utime(folder / "fid", (1, 1))

    write("one", "A1", 0), write("one", "A2", 1)
    rows = {f"{plate}/0_A{spot}/1/1SLin": plate + spot for plate in ("one", "two", "planned") for spot in "12"}
    began = matrix(lab.add(samples=lab.sheet(**rows)))
    write("two", "A1", 2), write("two", "A2", 3)
    assert list(matrix(lab.add(samples=lab.sheet(**rows)))) == ["one1", "one2", "two1", "two2"]
    lab.folder = lab.folder.rename(lab.root / "moved")
    write("two", "A1", 2, DELAY=10_001)
    result = lab.add()
    assert [run for run, change in last_update(result).items() if change != "moved"] == ["two/0_A1/1/1SLin"]
    same(matrix(result)[list(began)], began)
    assert list(matrix(lab.remove(lab.folder / "one/0_A2"))) == ["one1", "two1", "two2"]


def test_an_image_is_copied_grows_and_loses_a_pixel(lab, began):
    pixels = {(x, 1): content(10 + x) for x in (9, 10, 11)}
    image = write_imzml(lab.folder / "slide.imzML", dict(list(pixels.items())[:2]))
    whole = image.read_bytes()
    image.write_bytes(whole[:700])
    assert last_update(lab.add()) == {"slide": "failed"}
    image.write_bytes(whole)
    assert list(matrix(lab.add())) == [*"abc", "slide#x9y1", "slide#x10y1"]
    image.write_bytes(whole[:700])
    assert matrix(lab.add()).notna().all().tolist() == [True] * 5
    lab.remove("slide#x10y1")
    result = lab.add(write_imzml(image, pixels))
    assert last_update(result) == {"slide#x11y1": "added"}
    assert result.to_pandas("spectra")["x"].tolist()[3:] == [9, 11]
    same(matrix(result)[["slide#x11y1"]], lab.alone(image)[["slide#x11y1"]])
    check_tables(result)


def test_a_dataframe_or_a_table_of_many_grows(lab):
    def frame(seeds):
        return pd.DataFrame([(run, *content(seed)) for run, seed in seeds.items()], columns=["run", "mz", "intensity"])

    began = matrix(lab.add(frame({"p/a": 0, "p/b": 1})))
    result = lab.add(frame(seeds := {"p/a": 0, "p/b": 2, "p_b": 3}))
    assert last_update(result) == {"p/b": "replaced", "p_b": "added"}
    same(matrix(result), began[["p/a"]].join(lab.alone(frame(seeds))[["p/b", "p_b"]]))
    frame(seeds | {"q": 4}).to_parquet(lab.folder / "all.parquet")
    assert last_update(lab.add()) == dict.fromkeys(seeds, "moved") | {"q": "added"}


@pytest.mark.parametrize(("arrays", "cause"), [((AXIS, 0 * AXIS), "empty"), ((AXIS / 10, content(1)[1]), "outside")])
def test_a_useless_file_is_reported_once_and_tried_again_when_it_changes(lab, began, arrays, cause):
    for name in ("b", "bad"):
        touch(write_text(lab.folder / f"{name}.csv", *arrays))
    result = lab.add(samples=lab.sheet(a="a") if cause == "empty" else None)
    assert [cause in it["cause"] for it in result.manifest["left_out"]] == [True, True]
    same(matrix(result)[list("abc")], began)
    assert lab.add().manifest == result.manifest
    lab.put("d", 3)
    assert not lab.add().manifest["left_out"]
    lab.put("bad", 4)
    result = lab.add()
    assert last_update(result) == {"bad": "added"}
    check_tables(result)


def test_a_removed_run_returns_only_when_it_is_named(lab, began):
    same(matrix(result := lab.remove("b.csv")), began[["a", "c"]])
    check_tables(result)
    assert list(matrix(lab.add())) == ["a", "c"]
    assert last_update(lab.add(lab.folder / "b.csv")) == {"b": "added"}
    with pytest.raises(UsageError, match="has no run 'z'"):
        lab.remove("z")
    with pytest.raises(UsageError, match="without a run"):
        lab.remove(*"abc")


def test_a_sample_follows_its_replicates(lab, began):
    files = [lab.folder / "a.csv", lab.put("a2", 4)]
    joined = lab.add(files[1], samples=lab.sheet(a2="a", planned="z"))
    same(matrix(joined), lab.alone(files, samples=lab.sheet(a="a", a2="a")).join(began[["b", "c"]]))
    check_tables(joined)
    lab.put("a2", 6)
    same(matrix(lab.add())[["a"]], lab.alone(files, samples=lab.sheet(a="a", a2="a")))
    manifest = lab.add().manifest
    files[0] = files[0].rename(lab.root / "elsewhere.csv")
    with pytest.raises(MslibError, match=r"replicates of 'a'.*spectra/a\.csv.*--remove a\."):
        lab.remove("a2")
    assert mslib.open_result(None, lab.out).manifest == manifest
    same(matrix(left := lab.add(files[0], remove="a2"))["a"].to_frame("elsewhere"), lab.alone(files[0]))
    check_tables(left)


def test_new_names_and_labels_need_no_files(lab, began):
    shutil.rmtree(lab.folder)
    sheet = pd.DataFrame({"run": list("abc"), "sample": list("bax"), "site": "north"})
    result = lab.add(lab.put("d", 3), samples=pd.concat([sheet, sheet[:1].assign(run="d", sample="d")]))
    same(matrix(result)[list("bax")], began.set_axis(list("bax"), axis=1))
    assert last_update(result) == dict.fromkeys("abc", "relabelled") | {"d": "added"}
    check_tables(result)
    with pytest.raises(UsageError, match="no row for 'e'"):
        lab.add(lab.put("e", 4), samples=sheet)


def test_parameters_apply_to_all_or_are_refused(lab, began):
    lab.put("d", 3)
    with pytest.raises(UsageError, match=r"peaks.snr=12.0 \(not 3.0\)"):
        lab.add(settings={"peaks.snr": 3})
    with pytest.raises(UsageError, match="Use --add"):
        lab.add(add=False)
    lab.add(settings={"matrix.write": False})
    assert not (lab.out / "matrix.tsv").exists()
    assert list(matrix(lab.add(settings={"matrix.write": True}))) == list("abcd")


def test_damage_is_mended_or_refused(lab, began):
    for name in ("matrix.tsv", "example_spectra/part-000000.parquet"):
        (lab.out / name).write_bytes(b"")
    same(matrix(lab.add()), began)
    assert len(pd.read_parquet(lab.out / "example_spectra"))
    (lab.out / "peaks/part-000000.parquet").write_bytes(b"")
    with pytest.raises(MslibError, match=r"damaged in peaks/part-000000\.parquet"):
        lab.add()


def test_the_summary_says_when_new_spectra_do_not_fit(lab, began):
    for seed in (3, 4):
        write_text(lab.folder / f"x{seed}.csv", *spectrum(seed, [*SHARED_PEAKS[:4], 4800, 5800, 7000]))
    text = summary(lab.add())
    assert "Of 7 peaks that most of the new samples have, 3 are not among the features" in text
    assert "matches only 4 of the 8 reference peaks" in text


def test_a_result_of_format_1_grows_and_can_be_classified_and_exported(lab):
    shutil.copytree(Path(__file__).parents[2] / "released/format-1-jobs/maldi", lab.out)
    began, labels = matrix(mslib.open_result(None, lab.out)), pd.read_parquet(lab.out / "samples")
    files = [write_text(lab.folder / f"p{number}.csv", *linear_spectrum(number)) for number in range(9)]
    expected = lab.alone(files[6:])
    compress(files[0]), files[1].rename(lab.folder / "renamed.csv")
    sheet = labels[:3].assign(run=list(expected), sample=list(expected))
    grown = mslib.maldi(lab.engine, lab.folder, lab.out, samples=sheet, add=True)
    same(matrix(grown), began.join(expected))
    check_tables(grown)
    predictions = mslib.classify(lab.engine, grown, by=labels.columns[2]).to_pandas("predictions")
    assert predictions["predicted"].tolist() == labels.iloc[:3, 2].tolist() * 3
    for kind in ("spectra-csv", "peaks-csv"):
        mslib.export(None, grown, format=kind, out=lab.root / kind)
        assert pd.read_csv(lab.root / kind)["sample"].nunique() == 9
    touch(files[2])
    assert "predictions" in mslib.maldi(lab.engine, lab.folder, lab.out, add=True).tables
    write_text(files[2], *linear_spectrum(20))
    with pytest.raises(InputError, match=r"p2\.csv: .* has changed"):
        mslib.export(None, lab.out, format="spectra-csv", out=lab.root / "again")


def test_bayesian_results_grow(lab):
    _, sheet = test_bayes.write_study(lab.folder, coarse=True)
    options = {"samples": sheet, "settings": test_bayes.BAYES, "add": True}
    began = matrix(mslib.maldi(lab.engine, lab.folder / "s0*", lab.out, **options))
    parts = lab.parts("bayes_periods", "bayes_fits")
    grown = mslib.maldi(lab.engine, lab.folder, lab.out, **options)
    same(matrix(grown)[["a", "b$"]], began.join(lab.alone(lab.folder, samples=sheet)["b$"]))
    assert [Path(it["path"]).name for it in grown.manifest["left_out"]] == ["linear.txt"]
    assert parts.items() < lab.parts("bayes_periods", "bayes_fits").items()
    left = lab.remove("s0r0", "s0r1", "s0r2")
    assert set(left.to_pandas("bayes_periods")["sample"]) == set(left.to_pandas("bayes_fits")["sample"]) == {"b$"}


def test_the_command_line_removes_without_inputs(lab, began, capsys):
    assert main(["maldi", "--out", str(lab.out), "--remove", "a"]) == 0
    assert "Removed 1 run: a." in capsys.readouterr().out
    assert main(["maldi", "--out", str(lab.root / "other"), "--add"]) == 2


@pytest.mark.parametrize("seed", [0])
def test_random_nights(lab, monkeypatch, seed):
    """Each run is there once, with the values of its latest content. Blocks are small, and get divided afresh."""
    monkeypatch.setattr(binning, "BLOCK_ROWS", 12)
    monkeypatch.setattr(update_peaks, "MOST_GROWTH", 2)
    chance, seeds = random.Random(seed), count(3)
    files = {f"r{number}": lab.put(f"r{number}", number) for number in range(3)}
    expected = matrix(lab.add())

    def write(run, path):
        arrays = content(next(seeds))
        files[run] = touch(write_text(path.with_name(path.name.removesuffix(".gz")), *arrays))
        files[run] = compress(files[run]) if path.suffix == ".gz" else files[run]
        expected[run] = lab.alone(files[run]).iloc[:, 0]

    def killed(*_):
        raise KeyboardInterrupt

    for night in range(16):
        run = chance.choice(sorted(files))
        event = chance.choice(["add"] * 4 + ["rename", "gzip", "truncate", "replace", "remove", "copy", "rerun"])
        if event == "add":
            write(f"n{night}", lab.folder / f"n{night}.csv")
        elif event == "rename":
            files[run] = files[run].rename(lab.folder / f"m{night}{''.join(files[run].suffixes)}")
        elif event == "gzip" and files[run].suffix != ".gz":
            files[run] = compress(files[run])
        elif event == "truncate":
            files[run].write_bytes(files[run].read_bytes()[: chance.choice([0, 5000, 40_000])])
            lab.add()
        elif event == "remove" and len(files) > 1:
            lab.remove(run)
            del files[run], expected[run]
        elif event == "copy":
            copy = shutil.copy(files[run], lab.folder / f"copy{''.join(files[run].suffixes)}")
            lab.add()
            copy.unlink()
        if event in ("truncate", "replace"):
            write(run, files[run])
        if event in ("add", "replace") and chance.random() < 0.3:
            with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                patch.setattr(*chance.choice([(Draft, "commit"), (mslib.results.store._Journal, "carry_out")]), killed)
                lab.add()
        same(matrix(result := lab.add()), expected[sorted(expected)])
        check_tables(result)
