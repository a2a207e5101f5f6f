"""--add, --remove and --backfill on folders that are not tidy."""

import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest

import mslib
from mslib import cli
from mslib.pipelines.lcms import detect
from mslib.simulate.lcms import write_study
from tests.pipelines.lcms.cohort import STUDY, Cohort, compress, content, intensities
from tests.pipelines.mastermap.test_identifications import runs, sage  # noqa: F401 (a fixture)
from tests.pipelines.studies import COLUMNS, link_precision_and_recall, with_ions, write_lists
from tests.platform.machine import assert_same_tables

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def cohort(no_jvm, tmp_path):
    cohort = Cohort(no_jvm, tmp_path)
    mslib.lcms(no_jvm, cohort.folder, cohort.out)
    return cohort


@pytest.fixture
def command(no_jvm, monkeypatch, capsys):
    monkeypatch.setattr("mslib.pipelines.runner.as_engine", lambda _: no_jvm)
    return lambda *words: (cli.main(["lcms", *map(str, words)]), "".join(capsys.readouterr()))


def test_runs_that_are_compressed_renamed_moved_or_linked_stay_themselves(cohort, tmp_path, monkeypatch):
    before, parts = cohort.ids(), cohort.files("mastermap")
    monkeypatch.setattr(detect._Tasks, "detect", lambda *_: pytest.fail("a known run was detected again"))
    compress(cohort.folder / "r0.csv")
    (cohort.folder / "r1.csv").rename(cohort.folder / "other.csv")
    cohort.add()
    assert cohort.latest() == [("r0", "moved"), ("r1", "moved")]
    moved = shutil.move(cohort.folder, tmp_path / "archive")
    (link := tmp_path / "link").symlink_to(moved)
    for folder in (moved, link):
        paths = cohort.add(folder).to_pandas("runs")["path"].tolist()
        assert paths == [f"{folder}/{name}" for name in ("r0.csv.gz", "other.csv", "r2.csv")]
    shutil.copy(moved / "r2.csv", moved / "backup.csv")
    assert "Passed over 1 file" in "".join(cohort.add(link).manifest["summary"])
    assert cohort.ids() == before and cohort.files("mastermap") == parts


def test_two_runs_that_swap_their_names_keep_their_values(cohort):
    before = cohort.ids()
    cohort.write(0, "r1"), cohort.write(1, "r0")
    cohort.add()
    assert cohort.ids() == before and cohort.latest() == [("r0", "moved"), ("r1", "moved")]


def test_an_unfinished_copy_of_a_run_goes_once_it_is_whole(cohort):
    before = cohort.ids()
    (backup := cohort.folder / "backup.csv").write_bytes(content(1, rows=80))
    assert len(cohort.add().to_pandas("runs")) == 4
    backup.write_bytes(content(1))
    result = cohort.add()
    assert cohort.ids() == before and cohort.latest() == [("backup", "removed")]
    assert cohort.add().manifest == result.manifest


def test_a_name_that_another_folder_had_is_another_run(cohort, tmp_path):
    shutil.rmtree(cohort.folder)
    (later := tmp_path / "later").mkdir()
    (later / "r0.csv").write_bytes(content(7))
    assert cohort.add(later).to_pandas("runs")["run"].tolist() == ["later/r0", "r0", "r1", "r2"]


def test_a_merged_result_knows_its_runs_and_how_they_were_detected(no_jvm, tmp_path):
    a, b = Cohort(no_jvm, tmp_path / "a", 2), Cohort(no_jvm, tmp_path / "b", 0)
    b.write(2)
    parts = [it.add(settings={"detect.min_scans": 7}) for it in (a, b)]
    mslib.merge(no_jvm, parts, tmp_path / "merged")
    moved = shutil.move(a.folder, tmp_path / "moved")
    result = mslib.lcms(no_jvm, moved, tmp_path / "merged", add=True)
    assert result.to_pandas("runs")["run"].tolist() == ["r0", "r1", "r2"]
    assert result.manifest["parameters"]["detect.min_scans"] == 7
    with pytest.raises(mslib.UsageError, match="has the same content"):
        mslib.merge(no_jvm, [mslib.lcms(no_jvm, moved, tmp_path / "again"), parts[0]], tmp_path / "twice")


@pytest.mark.parametrize("form", ["table", "dataframe"])
def test_the_runs_of_one_table_are_known_one_by_one(no_jvm, tmp_path, form):
    def given(name, **numbers):
        rows = pd.concat(STUDY.feature_list(number)[COLUMNS].assign(run=run) for run, number in numbers.items())
        rows.sample(frac=1).to_csv(tmp_path / name, index=False)
        return tmp_path / name if form == "table" else rows

    cohort = Cohort(no_jvm, tmp_path, 0)
    out = mslib.lcms(no_jvm, given("a.csv", x=0, y=1), cohort.out, add=True).path
    (tmp_path / "a.csv").unlink()
    mslib.lcms(no_jvm, given("b.csv", x=0, y=1, z=2), out, add=True)
    mslib.lcms(no_jvm, given("b.csv", x=0, y=3, z=2), out, add=True)
    assert [it for it in cohort.latest() if it[1] != "moved"] == [("y", "replaced")]
    assert cohort.held() == {run: intensities(content(number)) for run, number in {"x": 0, "y": 3, "z": 2}.items()}


def test_a_change_that_keeps_the_size_replaces_the_values_which_keep_their_ids(cohort):
    before, path = cohort.ids(), cohort.folder / "r1.csv"
    lines = path.read_bytes().splitlines(True)
    path.write_bytes(b"".join([lines[0], *lines[:0:-1]]))
    summary = cohort.add().manifest["summary"]
    assert "Replaced the values of 1 run whose content has changed: r1." in summary
    assert cohort.ids() == before


def test_a_copy_that_ends_after_the_folder_was_listed_is_read_whole(cohort, monkeypatch):
    (path := cohort.folder / "r3.csv").write_bytes(content(3, rows=50))
    original = detect.read_identified

    def late(*arguments):
        path.write_bytes(content(3))
        return original(*arguments)

    monkeypatch.setattr(detect, "read_identified", late)
    first = cohort.add().manifest
    assert cohort.held()["r3"] == intensities(content(3)) and cohort.add().manifest == first


def test_an_unreadable_file_is_reported_once_and_tried_again_when_it_changes(cohort, command):
    nightly, parts = (cohort.folder, "--out", cohort.out, "--add", "--strict"), cohort.files("mastermap")
    (cohort.folder / "r3.csv").write_text("mz,rt,charge,intensity\n-1,1,1,1\n")
    status, said = command(*nightly)
    assert status == 3 and "left out" in said and "r3.csv" in said
    manifest = (cohort.out / "manifest.json").read_bytes()
    assert command(*nightly)[0] == 0 and (cohort.out / "manifest.json").read_bytes() == manifest
    cohort.write(4)
    assert command(*nightly)[0] == 0 and parts.items() <= cohort.files("mastermap").items()
    cohort.write(3)
    assert command(*nightly)[0] == 0 and sorted(cohort.held()) == ["r0", "r1", "r2", "r3", "r4"]


def test_a_run_keeps_its_values_while_its_file_is_half_compressed_or_broken(cohort):
    before, packed = cohort.ids(), compress(cohort.folder / "r0.csv")
    whole = packed.read_bytes()
    packed.write_bytes(whole[:500])
    for is_original_there in (True, False):
        cohort.write(0) if is_original_there else (cohort.folder / "r0.csv").unlink()
        assert len(cohort.add().manifest["left_out"]) <= 1
        assert cohort.ids() == before and len(cohort.table("runs")) == 3
    packed.write_bytes(whole)
    cohort.add()
    assert cohort.ids() == before and cohort.latest() == [("r0", "moved")]


def test_a_removed_run_stays_out_until_it_is_named(cohort, command):
    before = cohort.ids()
    assert command("--out", cohort.out, "--remove", "r1")[0] == 0
    kept = {key: it for key, it in before.items() if key[0] != "r1"}
    assert cohort.ids() == kept and "r1" not in (cohort.out / "matrix.tsv").read_text()
    cohort.assert_consistent()
    path = compress(cohort.folder / "r1.csv")
    assert command(cohort.folder, "--out", cohort.out, "--add", "--remove", "r1")[0] == 0 and cohort.ids() == kept
    cohort.add(path)
    assert cohort.ids().keys() == before.keys() and kept.items() <= cohort.ids().items()
    assert cohort.table("updates").query("run == 'r1'")["change"].tolist() == ["added", "removed", "added"]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--remove", "r11"], "has no run 'r11'; did you mean 'r1'"),
        (["--remove", "r0", "r1", "r2"], "without a run"),
        (["--add", "--set", "link.max_q=0.2"], r"link.max_q=0.01 (not 0.2)"),
        (["--add", "--set", "normalize.method=none"], "normalize.method=windows (not none)"),
        ([], "no input was given"),
    ],
)
def test_what_cannot_be_done_is_refused(cohort, command, words, said):
    manifest = (cohort.out / "manifest.json").read_bytes()
    status, text = command("--out", cohort.out, *words)
    assert status == 2 and said in text and (cohort.out / "manifest.json").read_bytes() == manifest


def test_a_forgotten_add_is_advised(cohort, command):
    cohort.write(3)
    status, said = command(cohort.folder, "--out", cohort.out)
    assert status == 2 and "Use --add" in said and "--overwrite" not in said


def test_a_setting_that_can_apply_to_all_runs_does(cohort):
    cohort.add(settings={"matrix.min_runs": 3})
    assert len(pd.read_csv(cohort.out / "matrix.tsv", sep="\t")) == (cohort.table("consensus")["n_runs"] == 3).sum()


def test_the_same_sheet_serves_every_night(no_jvm, tmp_path):
    cohort, sheet = Cohort(no_jvm, tmp_path, 2), tmp_path / "sheet.csv"
    sheet.write_text("run,group\nr0,a\nr1,b\nr2,c\nplanned,d\n")
    cohort.add(samples=sheet)
    cohort.write(2)
    cohort.add(samples=sheet)
    cohort.write(3)
    with pytest.raises(mslib.UsageError, match="has no row for 'r3'"):
        cohort.add(samples=sheet)
    (cohort.folder / "r0.csv").rename(cohort.folder / "first.csv")
    sheet.write_text("run,group\nr3,e\nfirst,f\n")
    assert cohort.add(samples=sheet).manifest == cohort.add(samples=sheet).manifest
    assert cohort.table("samples")["group"].tolist() == ["f", "b", "c", "e"]


def test_new_search_results_replace_the_old(runs, no_jvm, tmp_path):  # noqa: F811
    def night():
        result = mslib.lcms(no_jvm, runs, tmp_path / "out", ids=tmp_path / "ids", add=True)
        matches = pd.read_parquet(tmp_path / "out/identifications")
        assert set(matches["sequence"]) == set(result.to_pandas("consensus")["sequence"].dropna())
        marks = pd.read_parquet(tmp_path / "out/mastermap")["identification"].value_counts()
        assert marks["identified"] == len(matches) and marks.sum() == len(result.to_pandas("runs")) * len(matches)
        return sorted(zip(matches["run"], matches["sequence"])), result.manifest

    later = shutil.move(runs / "c.csv", tmp_path / "c.csv")
    sage(tmp_path / "ids/one.tsv", ("a", "PEPTIDEK", "P1"))
    sage(tmp_path / "ids/two.tsv", ("b", "LVNELTEFAK", "P1"), ("c", "YLYEIAR", "P1"))
    matches, manifest = night()
    assert matches == [("a", "PEPTIDEK"), ("b", "LVNELTEFAK")] and night()[1] == manifest
    compress(tmp_path / "ids/two.tsv")
    sage(tmp_path / "ids/one.tsv", ("a", "YLYEIAR", "P1"))
    assert night()[0] == [("a", "YLYEIAR"), ("b", "LVNELTEFAK")]
    (tmp_path / "ids/one.tsv").unlink()
    sage(tmp_path / "ids/again.tsv", ("a", "PEPTIDEK", "P1"))
    shutil.move(later, runs)
    assert night()[0] == [("a", "PEPTIDEK"), ("b", "LVNELTEFAK"), ("c", "YLYEIAR")]
    with pytest.raises(mslib.UsageError, match=r"another ids\.max_q"):
        mslib.lcms(no_jvm, runs, tmp_path / "out", add=True, settings={"ids.max_q": 0.5})


def test_earlier_files_stay_until_a_block_has_many(no_jvm, tmp_path, monkeypatch):
    monkeypatch.setattr("mslib.results.layers.MOST_LAYERS", 3)
    for module in ("standing", "stand_ins", "extend"):
        monkeypatch.setattr(f"mslib.pipelines.mastermap.{module}.STAND_INS", 3)
    cohort, written = Cohort(no_jvm, tmp_path, 0), [write_lists(tmp_path / "runs", STUDY, range(6))]
    cohort.add()
    first, counts = cohort.files("mastermap"), []
    for run in range(6, 10):
        written.append(write_lists(cohort.folder, STUDY, [run]))
        result = cohort.add()
        assert first.items() <= cohort.files("mastermap").items()
        counts.append(len(cohort.files("mastermap")))
    assert counts == [2, 3, 2, 3]
    result = cohort.add(settings={"link.block_features": 400})
    sizes = [len(pd.read_parquet(it)) for it in (cohort.out / "mastermap").iterdir()]
    assert len(sizes) > 3 and max(sizes) < 500
    assert min(link_precision_and_recall(with_ions(result, pd.concat(written)))) > 0.99
    cohort.assert_consistent()
    matrix = pd.read_csv(cohort.out / "matrix.tsv", sep="\t", index_col="feature_id")
    expected = cohort.table("mastermap").pivot(index="feature_id", columns="run", values="intensity_normalized")
    np.testing.assert_allclose(matrix.loc[expected.index, expected.columns], expected)


@pytest.mark.parametrize("damage", [lambda _: b"", lambda it: bytes(len(it))], ids=["empty", "zeros"])
@pytest.mark.parametrize("is_grown", [False, True])
@pytest.mark.parametrize("name", ["matrix.tsv", "mastermap/part-000000.parquet", "consensus/part-000000.parquet"])
def test_a_file_that_a_crash_has_damaged_is_mended(cohort, name, is_grown, damage):
    if is_grown:
        cohort.write(3)
        cohort.add()
    before, path = cohort.ids(), cohort.out / name
    path.write_bytes(damage(path.read_bytes()))
    mslib.lcms(cohort.engine, cohort.folder, cohort.out, add=is_grown)
    assert cohort.ids() == before and (cohort.out / "matrix.tsv").read_bytes().startswith(b"feature_id")
    cohort.assert_consistent()


def test_damage_that_needs_a_missing_file_says_so(cohort):
    cohort.write(3)
    cohort.add()
    (cohort.out / "mastermap/part-000000-000001.parquet").write_bytes(b"")
    (cohort.folder / "r3.csv").unlink()
    with pytest.raises(mslib.MslibError, match=r"r3\.csv would be needed to mend it"):
        cohort.add()
    cohort.add(remove="r3")
    cohort.assert_consistent()


def test_a_result_of_format_1_learns_its_runs_digests(cohort, tmp_path):
    manifest = json.loads((cohort.out / "manifest.json").read_text())
    old = {key: it for key, it in manifest.items() if key not in ("ledger", "sizes", "next_feature_id", "channels")}
    (cohort.out / "manifest.json").write_text(json.dumps(old | {"format_version": 1}))
    before = cohort.ids()
    compress(cohort.folder / "r0.csv")
    (cohort.folder / "r1.csv").rename(cohort.folder / "renamed.csv")
    size = (cohort.folder / "r2.csv").stat().st_size
    (cohort.folder / "r2.csv").unlink()
    (alike := cohort.folder / "r3.csv").write_bytes(content(3, rows=100).ljust(size, b"\n"))
    os.utime(alike, (2**33, 2**33))  # as large as the run that is gone, but newer than the result
    cohort.add()
    assert cohort.latest() == [("r0", "moved"), ("r1", "moved"), ("r3", "added")]
    assert before.items() <= cohort.ids().items()


def test_earlier_runs_are_searched_on_request(no_jvm, tmp_path):
    write_study(str(tmp_path), runs=4, peptides=200, seconds=200, absent=0)
    paths, out, settings = sorted((tmp_path / "runs").iterdir()), tmp_path / "out", {"detect.min_height": 20000}
    fresh = mslib.lcms(no_jvm, paths, tmp_path / "fresh", fill=True, settings=settings).to_pandas("mastermap")
    mslib.lcms(no_jvm, paths[:2], out, fill=True, settings=settings)
    result = mslib.lcms(no_jvm, paths, out, add=True)
    before, unsought = result.to_pandas("mastermap"), result.to_pandas("gaps").query("reason == 'not sought'")
    assert set(unsought["run"]) == {"run01", "run02"}
    with pytest.raises(mslib.UsageError, match=r"detect\.min_height=20000"):
        mslib.lcms(no_jvm, paths, out, add=True, settings={"detect.min_height": 5})

    result = mslib.lcms(no_jvm, None, out, backfill=True)
    after = result.to_pandas("mastermap")
    assert len(before.merge(after, on=["feature_id", "run", "intensity_normalized"])) == len(before)
    found = after.merge(unsought[["feature_id", "run"]])
    assert len(found) == len(after) - len(before) > 0.8 * len(unsought) and found["filled"].all()
    assert "not sought" not in set(result.to_pandas("gaps")["reason"])
    same = pd.merge_asof(*(it.sort_values("mz") for it in (found, fresh)), on="mz", by="run", direction="nearest")
    assert np.median(np.abs(np.log(same["intensity_x"] / same["intensity_y"]))) < 0.05
    assert mslib.lcms(no_jvm, None, out, backfill=True).manifest == result.manifest


@pytest.mark.usefixtures("leave_nothing_to_the_driver")
def test_executors_update_a_result_as_the_driver_does(spark, no_jvm, real_data, tmp_path):
    paths, settings = sorted(real_data("lcms/bsa").iterdir()), {"link.driver_features": 0, "link.block_features": 4000}
    mslib.lcms(no_jvm, paths[:2], tmp_path / "here", fill=True, settings=settings)
    shutil.copytree(tmp_path / "here", tmp_path / "there")
    for engine, out in ((no_jvm, "here"), (spark, "there")):
        mslib.lcms(engine, paths, tmp_path / out, ids=real_data("lcms/bsa_ids"), remove=paths[0], backfill=True)
    assert_same_tables(tmp_path / "there", tmp_path / "here")
    assert len(pd.read_parquet(tmp_path / "there/runs")) == 2


def test_a_real_cohort_grown_by_twos_is_linked_like_a_fresh_one(no_jvm, real_data, tmp_path):
    def linked_pairs(result):
        sizes = result.to_pandas("consensus")["n_runs"]
        return (sizes * (sizes - 1)).sum()

    paths = sorted(real_data("lcms/faahko").iterdir())
    fresh = mslib.lcms(no_jvm, paths, tmp_path / "fresh", preset="small-molecule")
    shutil.copytree(tmp_path / "fresh/_work", tmp_path / "grown/_work")
    for count in range(2, 13, 2):
        grown = mslib.lcms(no_jvm, paths[:count], tmp_path / "grown", preset="small-molecule", add=True)
    assert linked_pairs(grown) == pytest.approx(linked_pairs(fresh), rel=0.03)
