"""The seeds that a database search gives: its ions that have no value in their run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mslib.align.link.id_transfer import SAME_VOLTAGE
from mslib.align.seeds import Known
from mslib.pipelines.ids.annotate import BlockIds


def identified_ions(ids: BlockIds, names: Sequence[str], block: int, rows: pd.DataFrame) -> Known:
    """`run` is a place in `names`, in the `rows` and in the seeds."""
    matches, (assigned, _) = ids.assign(block, rows.assign(run=np.array(names, object)[rows["run"].to_numpy(int)]))
    matches = matches.assign(
        run=pd.Index(names).get_indexer(matches["run"]),
        ion=matches["peptidoform"] + "/" + matches["charge"].astype(str),
        has_value=assigned >= 0,
    )
    values = rows.iloc[assigned[assigned >= 0]]
    seen = values["mz"].mask(values["filled"].astype(bool))  # a filled m/z leans towards the one that was sought
    found = matches[assigned >= 0].assign(feature_id=values["feature_id"].to_numpy(), seen=seen.to_numpy())
    found = found.drop_duplicates(["feature_id", "ion"])

    matches = matches[~matches.groupby(["run", "ion"])["has_value"].transform("any").astype(bool)]
    matches = matches[(matches["charge"] != 0) & matches[["mz", "rt"]].notna().all(axis=1)]
    # Of an ion's spectra the middle one is likeliest to lie near the apex. Trying each would raise the error rate.
    spectra = matches.sort_values("rt", kind="stable").groupby(["run", "ion"])["rt"]
    seeds = matches[(spectra.cumcount() == (spectra.transform("size") - 1) // 2).reindex(matches.index)]
    seeds = seeds.assign(polarity=np.sign(seeds["charge"]), charge=seeds["charge"].abs(), is_precursor=True)
    seeds = seeds.reindex(columns=["run", "ion", "mz", "charge", "rt", "polarity", "faims_cv", "is_precursor"])
    errors = 1e6 * (found["seen"] / found["mz"] - 1).dropna().to_numpy(float)
    return Known(_at_each_voltage(seeds, rows), found[["feature_id", "ion"]], errors)


def _at_each_voltage(seeds: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """With the run's own FAIMS voltages, which a match may have rounded. One that names none is sought at all."""
    voltages = rows.reindex(columns=["run", "faims_cv"]).drop_duplicates().astype({"faims_cv": float})
    seeds = seeds.astype({"faims_cv": float}).rename(columns={"faims_cv": "stated"}).merge(voltages, how="left")
    seeds["faims_cv"] = seeds["faims_cv"].where(seeds["run"].isin(voltages["run"]), seeds["stated"])
    return seeds[~((seeds["faims_cv"] - seeds["stated"]).abs() > SAME_VOLTAGE)].drop(columns="stated")
