"""A folder of small feature lists that changes from night to night, and what a result holds of it."""

import gzip

import pandas as pd

import mslib
from tests.pipelines.studies import COLUMNS, small_study

STUDY = small_study(runs=60, peptides=150, absent=0.1, changed=0)


def content(number, rows=None):
    return STUDY.feature_list(number)[COLUMNS][:rows].to_csv(index=False).encode()


def intensities(text):
    return sorted(round(float(line.split(b",")[3]), 3) for line in text.splitlines()[1:])


def compress(path):
    (packed := path.with_name(f"{path.name}.gz")).write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()
    return packed


class Cohort:
    def __init__(self, engine, root, runs=3):
        self.engine, self.folder, self.out = engine, root / "runs", root / "out"
        self.folder.mkdir(parents=True)
        for number in range(runs):
            self.write(number)

    def write(self, number, name=None):
        (path := self.folder / f"{name or f'r{number}'}.csv").write_bytes(content(number))
        return path

    def add(self, inputs=None, **options):
        return mslib.lcms(self.engine, inputs or self.folder, self.out, add=True, **options)

    def table(self, name):
        """As pandas reads the folder, with no help from the manifest."""
        return pd.read_parquet(self.out / name)

    def ids(self):
        values = self.table("mastermap")
        return dict(zip(zip(values["run"], values["intensity"].round(3)), values["feature_id"]))

    def held(self):
        return {run: sorted(own.round(3)) for run, own in self.table("mastermap").groupby("run")["intensity"]}

    def files(self, table):
        return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in (self.out / table).iterdir()}

    def latest(self):
        updates = self.table("updates")
        return sorted(updates[updates["update"] == updates["update"].max()][["run", "change"]].itertuples(False, None))

    def assert_consistent(self):
        values, consensus, runs = map(self.table, ("mastermap", "consensus", "runs"))
        assert not values.duplicated(["feature_id", "run"]).any() and runs["run"].is_unique
        expected = (
            values[~values["filled"]].groupby("feature_id")[["mz", "rt_aligned", "intensity_normalized"]].median()
        )
        found = consensus.set_index("feature_id").sort_index()
        assert found.index.tolist() == expected.index.tolist()
        assert found[["mz", "rt", "intensity"]].to_numpy().tolist() == expected.to_numpy().tolist()
        assert found["n_runs"].tolist() == values.groupby("feature_id").size().tolist()
        usable, tree = sorted(runs["run"][runs["status"] != "failed"]), self.table("tree")
        assert sorted(set(self.table("warps")["run"])) == sorted(tree["run"].dropna()) == usable
        assert len(tree) == 2 * len(usable) - 1 and tree["n_runs"].iloc[-1] == len(usable)
        assert self.table("samples")["run"].tolist() == runs["run"].tolist()
        assert {*self.table("similarity")[["run_a", "run_b"]].to_numpy().ravel()} <= set(usable)
