import pytest


@pytest.fixture
def no_report(monkeypatch):
    monkeypatch.setattr("mslib.report.page.render", lambda *_: "no report")
