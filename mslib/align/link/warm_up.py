"""Loads the kernels of alignment, linking and the tables ahead of their use, as compiling them takes many seconds."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mslib.align.link.linker import GuideTree, LinkModels, learn_model, link
from mslib.align.rt.anchors import USUAL_PPM, USUAL_SECONDS, densest_window
from mslib.params.mastermap import LinkParams
from mslib.stats.groups import Groups
from mslib.stats.lowess import lowess


def load_kernels() -> None:
    """Call each kernel once, on two runs of a few features."""
    values = np.linspace(400, 900, 8)
    densest_window(values, 100.0, 1.0)
    lowess(values, values, 1.0)
    groups = Groups(np.arange(len(values)), len(values))
    groups.medians(groups.maxima(values))
    run, both = np.repeat([0, 1], len(values)), np.tile(values, 2)
    measured = dict.fromkeys(["mz", "rt_aligned", "intensity_normalized"], both)
    features = pd.DataFrame({**measured, "charge": 1, "run": run, "leaf": run, "family": 0, "group": -1})
    guide = GuideTree(np.ones(2, np.int64), np.array([[0, 1]]), 2)
    model = learn_model(features, guide, (USUAL_PPM, USUAL_SECONDS, 1.0), LinkParams())
    link(features.assign(frozen=False), guide, LinkModels(model))
