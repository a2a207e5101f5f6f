import os
import subprocess
import sys

from mslib._jit import bare_kernel

_SCRIPT = """
import sys
import numpy as np
from mslib._jit import awaits_compiling, warm_up
from mslib.spectrum import baseline
warm_up()
assert awaits_compiling(baseline.snip)
print("ready", flush=True)
sys.stdin.read()
assert baseline.snip(np.array([0.0, 0, 9, 0, 0]), 1).tolist() == [0] * 5
assert not awaits_compiling(baseline.snip)
print("loaded" if baseline._snip.stats.cache_hits else "compiled")
"""


def test_of_processes_that_need_a_kernel_at_once_only_one_compiles_it(tmp_path):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    processes = [subprocess.Popen([sys.executable, "-c", _SCRIPT], env=env, **options) for _ in range(2)]
    assert [it.stdout.readline() for it in processes] == ["ready\n"] * 2
    for process in processes:
        process.stdin.close()
    said = []
    for process in processes:
        with process:
            said.append(process.stdout.read().strip())
    assert sorted(said) == ["compiled", "loaded"]


@bare_kernel
def _doubled(number):
    return 2 * number


@bare_kernel
def _with_constants(number):
    return _doubled(1) + _doubled(2) + _doubled(number)


def test_a_kernel_is_compiled_once_whatever_constants_it_is_given():
    assert _with_constants(4) == 14
    assert len(_doubled.signatures) <= 1  # none if its caller came from the cache
