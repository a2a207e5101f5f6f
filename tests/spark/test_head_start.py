import threading

import pytest

from mslib.errors import MslibError
from mslib.spark import engine as engines
from mslib.spark import head_start
from mslib.spark.engine import Engine


class Launch:
    """Stands for `start_session`, and lasts until it is let go."""

    def __init__(self):
        self.begun, self.may_end, self.outcome = threading.Event(), threading.Event(), "started ahead"

    def __call__(self, master):
        self.begun.set()
        assert self.may_end.wait(60)
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


@pytest.fixture
def launch(monkeypatch):
    monkeypatch.setattr(head_start, "start_session", launch := Launch())
    monkeypatch.setattr(head_start, "_PATIENCE", 0)
    monkeypatch.setattr(engines, "start_session", lambda *_, **__: "started late")
    yield launch
    launch.may_end.set()


def after_a_long_listing(launch):
    with (engine := Engine()).starting_ahead("json"):
        assert launch.begun.wait(60)
    return engine


def test_a_short_listing_starts_nothing(launch, monkeypatch):
    monkeypatch.setattr(head_start, "_PATIENCE", 600)
    with (engine := Engine()).starting_ahead("json"):
        pass
    assert not engine.is_starting
    assert engine.spark == "started late" and not launch.begun.is_set()


def test_the_engine_takes_the_session_that_a_long_listing_began(launch):
    engine = after_a_long_listing(launch)
    assert engine.is_starting
    launch.may_end.set()
    assert engine.spark == "started ahead" and not engine.is_starting


def test_a_failed_start_is_reported_when_spark_is_needed(launch):
    launch.outcome = MslibError("no Java")
    engine = after_a_long_listing(launch)
    launch.may_end.set()
    with pytest.raises(MslibError, match="no Java"):
        engine.start()


def test_the_next_job_waits_for_the_launch_of_one_that_failed(launch, monkeypatch):
    after_a_long_listing(launch)
    monkeypatch.setattr(engines, "start_session", lambda *_, **__: launch.may_end.is_set())
    threading.Timer(0.05, launch.may_end.set).start()
    assert Engine().spark is True
