"""Updates in which several things have happened to one run."""

import pytest

from tests.pipelines.lcms.cohort import Cohort, content, intensities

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
