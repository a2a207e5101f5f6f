import subprocess
import sys

import pytest

_PROBE = "import sys, mslib.cli; print(mslib.cli.main(sys.argv[1:]), *{'numba', 'pyspark', 'scipy'} & set(sys.modules))"


@pytest.mark.parametrize("command", ["lcms", "pda", "maldi", "screen", "classify", "profile", "merge"])
def test_a_wrong_path_is_refused_before_anything_slow_is_loaded(command, tmp_path):
    line = [sys.executable, "-c", _PROBE, command, str(tmp_path / "nowhere"), "--out", str(tmp_path / "out")]
    assert subprocess.run(line, capture_output=True, text=True, check=True).stdout.split() == ["2"]
