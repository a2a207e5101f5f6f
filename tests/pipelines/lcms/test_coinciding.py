"""Updates in which several things have happened to one run."""

import json
import os
import shutil

import pytest

import mslib
from tests.pipelines.lcms.cohort import Cohort, content, intensities
from tests.pipelines.mastermap.test_identifications import runs, sage  # noqa: F401 (a fixture)

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def cohort(no_jvm, tmp_path):
    cohort = Cohort(no_jvm, tmp_path)
    cohort.add()
    return cohort


def test_a_run_is_removed_although_its_file_has_changed(cohort):
    path = cohort.write(7, "r1")
    first = cohort.add(remove="r1").manifest
    assert sorted(cohort.held()) == ["r0", "r2"] and f"keeps out the new content of {path}" in first["warnings"][0]
    assert cohort.add(remove="r1").manifest == cohort.add().manifest == first
    cohort.add(path)
    assert cohort.held()["r1"] == intensities(content(7))


def test_a_run_that_is_both_named_and_removed_stays_out(cohort):
    expanded = sorted(cohort.folder.iterdir())
    first = cohort.add(expanded, remove="r1").manifest
    assert cohort.add(expanded, remove="r1").manifest == first and sorted(cohort.held()) == ["r0", "r2"]


def test_search_results_reach_a_run_that_came_on_a_night_without_them(runs, no_jvm, tmp_path):  # noqa: F811
    def night(**options):
        return mslib.lcms(no_jvm, runs, tmp_path / "out", add=True, **options)

    later = (runs / "c.csv").rename(tmp_path / "c.csv")
    sage(ids := tmp_path / "ids/all.tsv", ("a", "PEPTIDEK", "P1"), ("c", "YLYEIAR", "P1"))
    night(ids=ids)
    later.rename(runs / "c.csv")
    night()
    result = night(ids=ids)
    assert sorted(result.to_pandas("identifications")["run"]) == ["a", "c"]
    assert night(ids=ids).manifest == result.manifest


@pytest.mark.parametrize("table", ["mastermap", "warps"])
def test_damage_is_mended_from_files_that_have_moved(cohort, table):
    (cohort.out / table / "part-000000.parquet").write_bytes(b"")
    moved = cohort.folder.rename(cohort.folder.with_name("moved"))
    (moved / "r1.csv").rename(moved / "other.csv")
    summary = cohort.add(moved).manifest["summary"]
    assert cohort.held() == {f"r{number}": intensities(content(number)) for number in range(3)}
    assert cohort.latest() == [("r0", "moved"), ("r1", "moved"), ("r2", "moved")]
    assert "has changed" not in "".join(summary)


def as_format_1(root):
    manifest = json.loads((root / "manifest.json").read_text())
    old = {key: it for key, it in manifest.items() if key not in ("ledger", "sizes", "next_feature_id", "channels")}
    (root / "manifest.json").write_text(json.dumps(old | {"format_version": 1}))


@pytest.mark.parametrize("has_sources", [True, False])
def test_a_merged_result_of_format_1_knows_its_runs_in_a_folder_that_has_moved(no_jvm, tmp_path, has_sources):
    a, b, merged = (Cohort(no_jvm, tmp_path / name, count) for name, count in (("a", 2), ("b", 0), ("merged", 0)))
    b.write(2)
    for source in (a, b):
        mslib.lcms(no_jvm, source.folder, source.out)
        as_format_1(source.out)
    mslib.merge(no_jvm, [a.out, b.out], merged.out)
    as_format_1(merged.out)
    before, moved = merged.ids(), a.folder.rename(tmp_path / "moved")
    if has_sources:
        os.utime(moved / "r0.csv", (2**33, 2**33))
    else:
        shutil.rmtree(a.out), shutil.rmtree(b.out)
    merged.add([moved, b.folder])
    assert merged.latest() == [("r0", "moved"), ("r1", "moved")] and merged.ids() == before


def test_a_copy_of_a_run_that_was_replaced_stays_out_until_it_is_renamed(cohort):
    copy = cohort.write(1, "backup")
    cohort.add()
    cohort.write(7, "r1")
    assert f"is still in {copy}" in "".join(cohort.add().manifest["warnings"])
    moved = cohort.folder.rename(cohort.folder.with_name("moved"))
    assert cohort.add(moved).to_pandas("runs")["run"].tolist() == ["r0", "r1", "r2"]
    (moved / copy.name).rename(moved / "own.csv")
    cohort.add(moved)
    assert cohort.held()["own"] == intensities(content(1))


@pytest.mark.parametrize(("table", "said"), [("samples", "labels were lost"), ("updates", "updates was lost")])
def test_what_cannot_be_mended_is_named(cohort, table, said):
    (cohort.out / table / "part-000000.parquet").write_bytes(b"")
    assert said in "".join(cohort.add().manifest["warnings"])


def test_a_result_that_is_built_again_uses_no_id_twice(cohort):
    before = cohort.ids()
    (cohort.out / "warps/part-000000.parquet").write_bytes(b"")
    cohort.add()
    assert cohort.ids().keys() == before.keys() and min(cohort.ids().values()) > max(before.values())
    cohort.assert_consistent()


def test_a_cohort_that_has_lost_its_manifest_is_not_started_again_unasked(cohort):
    cohort.write(3)
    cohort.add()
    (cohort.out / "manifest.json").unlink()
    with pytest.raises(mslib.UsageError, match=r"has lost its manifest\.json"):
        cohort.add()
    cohort.add(overwrite=True)
    assert cohort.held() == {f"r{number}": intensities(content(number)) for number in range(4)}


def test_a_new_run_without_features_does_not_discredit_the_cohort(cohort, real_data):
    whole = (real_data("lcms/faahko") / "ko18.CDF").read_bytes()
    (cohort.folder / "copying.CDF").write_bytes(whole[: len(whole) // 2].ljust(len(whole), b"\0"))
    assert cohort.add().manifest["summary"][0].startswith("The new runs are implausible. No features were found.")
