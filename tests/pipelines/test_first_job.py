import logging
import pickle
from io import BytesIO
from unittest.mock import Mock

import pytest

from mslib.params.lcms import LcmsParams
from mslib.pipelines import first_job
from mslib.pipelines.plan import Plan


@pytest.mark.parametrize(
    ("is_new", "path", "starts"), [(True, "/a.mzML.gz", True), (True, "/a.csv", False), (False, "/a.mzML", False)]
)
def test_only_a_job_that_has_to_compile_says_so_and_only_raw_runs_get_a_process(
    is_new, path, starts, monkeypatch, caplog
):
    start, params = Mock(return_value=Mock(stdin=BytesIO())), LcmsParams()
    monkeypatch.setattr(first_job, "awaits_compiling", lambda _: is_new)
    monkeypatch.setattr(first_job, "start_module", start)
    with caplog.at_level(logging.INFO, "mslib"):
        first_job.compile_ahead(Plan("lcms", "/result", params, [path], {"screen": False}))
    assert ("happens once" in caplog.text, start.called) == (is_new, starts)
    if starts:
        first_job._compile_detection(*pickle.loads(start.return_value.stdin.getvalue()))
