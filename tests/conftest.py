import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)


@pytest.fixture(scope="session")
def real_data():
    """real_data("lcms/bsa") is that path under ../shared/data. Where it is absent the test skips; in CI it fails."""

    def locate(relative):
        path = SHARED / "data" / relative
        if not path.exists():
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"the real data is absent: {path}")
        return path

    return locate


@pytest.fixture(scope="session")
def spark():
    """The one session that all tests share."""
    from mslib.spark.session import start_session

    session = start_session("local[2]")
    yield session
    session.stop()


@pytest.fixture(scope="session")
def no_jvm():
    """Stands in for a session: it runs every stage's functions in this process."""
    from mslib.spark.engine import Engine

    class InProcess(Engine):
        def map(self, *arguments, **options):
            return super().map(*arguments, **options | {"on_driver": True})

        def by_block(self, *arguments, **options):
            return super().by_block(*arguments, **options | {"on_driver": True})

    return InProcess()
