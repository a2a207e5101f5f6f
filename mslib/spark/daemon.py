"""The parent of the Python workers in a session that mslib starts on one machine."""

from __future__ import annotations

import gc
import sys
from importlib import import_module


def main() -> None:
    # Spark puts zipped copies of pyspark first on the path. They hold no bytecode, and each task rereads their index.
    sys.path[:] = [entry for entry in sys.path if not entry.endswith((".zip", ".jar"))]
    sys.path_importer_cache.clear()
    from pyspark import daemon

    for module in ("numba", "pyarrow.parquet", "mslib.spark.engine"):  # imported once, shared by every worker
        import_module(module)
    gc.freeze()  # a worker collects garbage after each task; spare it these objects
    daemon.manager()


if __name__ == "__main__":
    main()
