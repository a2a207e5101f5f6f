"""An engine without Spark."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mslib.spark.engine import Engine


class InProcessEngine(Engine):
    """Runs every stage in this process, for tests and for compiling the kernels ahead of time."""

    def start(self, *modules: str) -> None:
        pass

    def local_cores(self) -> int:
        return 1

    def starting_ahead(self, module: str) -> AbstractContextManager[object]:
        return nullcontext()

    def items_in_a_task(self, items: int) -> int:
        return 1

    def map(self, *arguments: Any, **options: Any) -> Any:
        options["on_driver"] = True
        return super().map(*arguments, **options)

    def by_block(self, *arguments: Any, **options: Any) -> Any:
        options["on_driver"] = True
        return super().by_block(*arguments, **options)
