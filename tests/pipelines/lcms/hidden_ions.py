"""Simulated runs in which detection misses chosen ions."""

from contextlib import contextmanager

import numpy as np
import pytest

from mslib.pipelines.lcms import detect
from mslib.simulate.lcms import write_run


@contextmanager
def runs_with_hidden_ions(root, study, hidden):
    """Writes `root`/runs. `hidden` has the names of the runs that miss each ion. No report is drawn meanwhile."""
    detect_run, starts = detect.detect_run, []
    for number in range(study.runs):
        write_run(str(root / f"runs/{study.name(number)}.mzML"), peaks := study.peak_map(number))
        starts.append(peaks.rt[0])

    def overlooking(maps, *settings):
        features, *rest = detect_run(maps, *settings)
        name = study.name(int(np.abs(np.array(starts) - maps[0].rt[0]).argmin()))
        missed = study.ions["mz"][[ion for ion, runs in hidden.items() if name in runs]].to_numpy()
        return features[(np.abs(features["mz"].to_numpy()[:, None] / missed - 1) > 1e-5).all(axis=1)], *rest

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(detect, "detect_run", overlooking)
        patch.setattr("mslib.report.page.render", lambda *_: "")
        yield root
