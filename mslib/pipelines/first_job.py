"""Shortens the first `lcms` after an installation, whose longest wait is for the kernels of detection.

A worker could compile them only once Spark has started, and the driver has those of linking to compile. So this module
does it in a process of its own, and the workers find them on disk.
"""

from __future__ import annotations

import atexit
import gc
import logging
import pickle
import subprocess
import sys

from mslib._jit import awaits_compiling
from mslib._processes import start_module
from mslib.align.link.assign import merge_along_tree
from mslib.chromatogram.detect.deisotope import deisotope
from mslib.io.files.discover import is_raw_run
from mslib.params.detect import DetectParams
from mslib.params.screen import ScreenParams
from mslib.pipelines.plan import Plan
from mslib.simulate.lcms import Study
from mslib.steps.detect import detect_run

_TINY_STUDY = Study(peptides=100, seconds=120)


def compile_ahead(plan: Plan) -> None:
    """Say so if the job has to wait for kernels, and begin on those of detection."""
    detects = awaits_compiling(deisotope) and any(map(is_raw_run, plan.inputs))
    if detects or awaits_compiling(merge_along_tree):
        logging.getLogger("mslib").info("Compiling for this machine, which takes about 20 s; this happens once.")
    if detects:
        compiler = start_module(__name__, stdin=subprocess.PIPE)
        atexit.register(compiler.communicate)
        atexit.register(compiler.kill)
        assert compiler.stdin
        pickle.dump((plan.params.detect, plan.params.screen if plan.options["screen"] else None), compiler.stdin)
        compiler.stdin.flush()


def _compile_detection(params: DetectParams, screen: ScreenParams | None) -> None:
    detect_run([_TINY_STUDY.peak_map(0)], params, screen)


if __name__ == "__main__":
    gc.disable()  # the compiler makes many small objects, and the process is brief
    _compile_detection(*pickle.load(sys.stdin.buffer))
