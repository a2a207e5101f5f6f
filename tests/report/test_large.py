"""A result of a thousand runs, made up table by table, since the job would take too long."""

import numpy as np
import pandas as pd
import pytest

from mslib.report import page, sample
from mslib.results import store

RUNS, PARTS, FEATURES = 1000, 12, 40  # features in a part


@pytest.fixture(scope="module")
def large(faulty, tmp_path_factory):
    draft, rng = store.Draft(str(tmp_path_factory.mktemp("large"))), np.random.default_rng(0)
    names = np.array([f"20261220_plasma_cohort_{run:04d}_top10" for run in range(RUNS)], object)
    drift, loading = rng.normal(0, 10, RUNS), rng.lognormal(0, 0.2, RUNS)
    loading[500] = 0.05
    draft.write("runs", pd.DataFrame({"run": names, "path": "/data/" + names, "status": "ok", "message": None}))
    draft.write("samples", pd.DataFrame({"run": names, "sample": names[::2].repeat(2), "group": ["a", "b"] * 500}))
    for part in range(PARTS):
        ids, mz, rt = (
            part * FEATURES + np.arange(FEATURES),
            400 + part + rng.random(FEATURES),
            rng.uniform(0, 900, FEATURES),
        )
        features = pd.DataFrame({"feature_id": ids, "mz": mz, "charge": 2, "rt": rt, "intensity": 1e6, "n_runs": RUNS})
        draft.write("consensus", features, part)
        rows, run = features.loc[features.index.repeat(RUNS)], np.tile(np.arange(RUNS), FEATURES)
        level, aligned = rng.lognormal(14, 0.2, len(rows)), rows["rt"].to_numpy() + rng.normal(0, 1, len(rows))
        rows = rows.assign(run=names[run], rt=aligned + drift[run], rt_aligned=aligned, filled=False)
        draft.write("mastermap", rows.assign(intensity=level * loading[run], intensity_normalized=level), part)
    run, rt = np.arange(RUNS).repeat(300), np.tile(np.linspace(0, 900, 300), RUNS)
    curves = pd.DataFrame(
        {"run": names[run], "rt": rt, "rt_aligned": rt - drift[run], "intensity": rng.random(len(rt))}
    )
    draft.write("ion_currents", curves)
    draft.write("warps", curves[::3].assign(mz_shift=0.0, mz_slope=0.0, scale=1.0))
    pairs = {"run_a": names[:-1], "run_b": names[1:], "common": 9, "overlap": 1.0, "spearman": 0.8, "similarity": 0.8}
    draft.write("similarity", pd.DataFrame(pairs))
    joins = {"left": [0, *range(RUNS, 2 * RUNS - 2)], "right": range(1, RUNS), "similarity": 0.8}  # as deep as can be
    tree = pd.concat([pd.DataFrame({"run": names}), pd.DataFrame(joins)], ignore_index=True).reset_index(names="node")
    draft.write("tree", tree.assign(n_runs=1, anchors=9, mz_spread=1.0, rt_spread=1.0))
    return draft.view(faulty.manifest | {"left_out": [], "warnings": []})


def test_a_thousand_runs_make_a_small_page_from_a_few_parts_read_once(large, page_of, monkeypatch, in_browser):
    read, read_parquet = [], store.read_parquet
    monkeypatch.setattr(store, "read_parquet", lambda path, columns: read.append(path) or read_parquet(path, columns))
    monkeypatch.setattr(sample, "MOST_ROWS", 4 * FEATURES * RUNS)
    report = page_of(page.render(large, []))
    parts = [int(path[-14:-8]) for path in read if "/mastermap/" in path]
    assert len(parts) == len(set(parts)) == 4
    assert max(parts) - min(parts) >= PARTS / 2
    assert len(report.html.encode()) < 3e6
    assert len(report.plots) == 11
    assert f"The median run has {PARTS * FEATURES} features" in report.text
    assert "ranges that hold 33.3% of the values" in report.text
    assert "20261220_plasma_cohort_0500_top10: is 2" in report.text.partition("Needs a look")[2][:200]
    assert in_browser(report.html) == []
