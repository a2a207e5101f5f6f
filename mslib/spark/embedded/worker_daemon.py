"""The parent of the Python workers in a session that mslib starts on one machine.

It does once what every worker would otherwise do for itself. Spark starts it only for the first task, so an
understudy does that work earlier, while the JVM is busy with the session.
"""

from __future__ import annotations

import gc
import os
import sys
from contextlib import suppress
from importlib import import_module

from mslib.spark.embedded import understudy


def main() -> None:
    if understudy.is_understudy():
        _load()
        understudy.take_over()
    elif understudy.hand_over():
        return
    else:
        _load()
    import_module("pyspark.daemon").manager()


def _load() -> None:
    # Spark puts zipped copies of pyspark first on the path. They hold no bytecode, and each task rereads their index.
    sys.path[:] = [entry for entry in sys.path if not os.path.basename(entry).startswith(("pyspark.zip", "py4j-"))]
    sys.path[:] = [entry for entry in sys.path if not entry.endswith(".jar")]
    sys.path_importer_cache.clear()
    gc.disable()
    for module in ("pyspark.daemon", "pyspark.worker", "pyarrow.parquet", "mslib.spark.engine"):
        with suppress(Exception):  # a task that needs it will say what is wrong
            import_module(module)
    with suppress(Exception):
        # numba would import it to see whether there is a BLAS, which takes longer than all else, and no kernel needs.
        sys.modules.setdefault("scipy.linalg.cython_blas", None)  # type: ignore[arg-type]
        import_module("mslib._jit").warm_up()
    if sys.modules["scipy.linalg.cython_blas"] is None:
        del sys.modules["scipy.linalg.cython_blas"]
    gc.freeze()  # a worker collects garbage after each task; spare it these objects
    gc.enable()


if __name__ == "__main__":
    main()
