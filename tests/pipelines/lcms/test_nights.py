"""Random nights in the life of a folder, against a model of what the result has to hold."""

import gzip
import itertools
import random

import pytest

import mslib
from tests.pipelines.lcms.cohort import Cohort, compress, content, intensities
from tests.pipelines.test_resume import Killed, fail_from

pytestmark = pytest.mark.usefixtures("no_report")


class Lab:
    """`runs` has each run's file and latest content."""

    def __init__(self, cohort, rng):
        self.cohort, self.rng, self.numbers = cohort, rng, itertools.count()
        self.runs, self.unfinished, self.removed, self.touched = {}, {}, [], set()

    def put(self, run, path, text):
        path.write_bytes(gzip.compress(text) if path.suffix == ".gz" else text)
        self.runs[run] = path, text
        self.touched.add(run)

    def some_run(self, among=None):
        """At most one thing happens to a file in a night: once it is both renamed and changed, nothing ties it."""
        runs = sorted(set(self.runs if among is None else among) & set(self.runs) - self.touched)
        return self.rng.choice(runs) if runs else None

    def add(self):
        number = next(self.numbers)
        self.put(f"r{number}", self.cohort.folder / f"r{number}.csv", content(number))

    def truncate(self):
        number = next(self.numbers)
        self.put(f"r{number}", self.cohort.folder / f"r{number}.csv", content(number, rows=90))
        self.unfinished[f"r{number}"] = number

    def complete(self):
        if run := self.some_run(self.unfinished):
            self.put(run, self.runs[run][0], content(self.unfinished.pop(run)))

    def replace(self):
        if run := self.some_run():
            self.put(run, self.runs[run][0], content(next(self.numbers)))

    def rename(self):
        if run := self.some_run():
            path, text = self.runs[run]
            self.runs[run] = path.rename(path.with_name(f"x{path.name}")), text
            self.touched.add(run)

    def gzip(self):
        if (run := self.some_run()) and self.runs[run][0].suffix != ".gz":
            self.runs[run] = compress(self.runs[run][0]), self.runs[run][1]
            self.touched.add(run)

    def remove(self):
        if len(set(self.runs) - self.touched) > 1:
            self.removed.append(run := self.some_run())
            del self.runs[run]


@pytest.mark.parametrize("seed", range(3))
def test_each_run_is_there_once_with_its_latest_content_and_nothing_else_changes(no_jvm, tmp_path, monkeypatch, seed):
    monkeypatch.setattr("mslib.results.layers.MOST_LAYERS", 3)
    rng, cohort = random.Random(seed), Cohort(no_jvm, tmp_path, runs=0)
    lab, before, held, spent = Lab(cohort, rng), {}, {}, set()
    lab.add(), lab.add()
    for _ in range(9):
        options = {"remove": lab.removed, "settings": {"link.block_features": 300}}
        if rng.random() < 0.4:
            with monkeypatch.context() as patch:
                fail_from(patch, rng.randrange(60), Killed(), ["write_bytes", "move", "remove"])
                try:
                    cohort.add(**options)
                except Killed:
                    assert not before or len(mslib.open_result(None, cohort.out).to_pandas("mastermap"))
        result = cohort.add(**options)

        expected, after = {run: intensities(text) for run, (_, text) in lab.runs.items()}, cohort.ids()
        assert cohort.held() == expected
        assert all(after[key] == it for key, it in before.items() if held[key[0]] == expected.get(key[0]))
        assert spent.isdisjoint(after.values())
        assert result.to_pandas("runs")["path"].tolist() == [str(lab.runs[run][0]) for run in sorted(lab.runs)]
        cohort.assert_consistent()
        if rng.random() < 0.3:
            assert cohort.add(**options).manifest == result.manifest

        spent |= set(before.values()) - set(after.values())
        before, held, lab.removed, lab.touched = after, expected, [], set()
        events = [lab.add, lab.truncate, lab.complete, lab.replace, lab.rename, lab.gzip, lab.remove]
        for event in rng.sample(events, 3):
            event()
