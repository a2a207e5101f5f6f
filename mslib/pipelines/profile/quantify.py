"""The stage of `profile` that gives peptides and proteins their intensities, in tasks of whole proteins."""

from __future__ import annotations

import io
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from mslib._faults import retried
from mslib.io.files import fs
from mslib.pipelines.intensity_matrix import long_form
from mslib.pipelines.placement import fits_driver
from mslib.pipelines.runner import Job
from mslib.results.matrix_tsv import write_matrix
from mslib.results.store import Draft
from mslib.stats.lfq import levels_by_key
from mslib.stats.peptides import Ions, own_proteins
from mslib.stats.protein_groups import EVIDENCE, group_table

_PEPTIDES_IN_A_TASK = 1000  # enough to pay the overhead of a task


class _Batch(NamedTuple):
    part: int
    peptide_ids: np.ndarray  # of each ion
    proteins: np.ndarray  # of each ion; empty text for a peptide that counts for no protein group


def write_groups(job: Job, features: pd.DataFrame) -> None:
    groups = group_table(features)
    job.draft.write("protein_groups", groups)
    if len(groups):
        unused = groups[[f"n_{kind}" for kind in EVIDENCE]].to_numpy().sum() - groups["n_counted"].sum()
        job.summary.append(
            f"Protein groups: {len(groups):,}; with several proteins: {(groups['n_proteins'] > 1).sum():,}; marked as "
            f"contaminants: {groups['contaminant'].sum():,}. Shared sequences that count for no group: {unused:,}."
        )


def quantify(job: Job, peptides: pd.DataFrame, ions: Ions, samples: Sequence[str]) -> None:
    identified = peptides.assign(owner=own_proteins(peptides).fillna(""))[peptides["sequence"].notna()]
    if identified.empty:
        job.summary.append("No feature is identified, so there are no peptide or protein intensities (see lcms --ids).")
        return
    identified = identified.sort_values(["owner", "peptidoform"])
    # A protein's peptides go to the task of its first.
    first = pd.Series(np.arange(len(identified)), identified.index)
    first = first.mask(identified["owner"] != "", first.groupby(identified["owner"]).transform("min"))
    task = (first // _PEPTIDES_IN_A_TASK).reindex(ions.peptide).to_numpy()
    batches = []
    for part, number in enumerate(np.unique(task[~np.isnan(task)])):
        np.save(content := io.BytesIO(), ions.values[task == number])
        fs.write_bytes(job.draft.scratch(f"ions-{part}.npy"), content.getvalue())
        rows = identified.loc[ions.peptide[task == number]]
        batches.append(_Batch(part, rows["peptide_id"].to_numpy(), rows["owner"].to_numpy(object)))
    small = fits_driver((~np.isnan(task)).sum() * len(samples), "ion intensities quantified")
    levels = job.engine.map("Quantifying proteins", partial(_quantify, job.draft, samples), batches, on_driver=small)
    of_peptides, of_proteins = (pd.concat(frames) for frames in zip(*levels))

    described = identified[["peptide_id", "sequence", "peptidoform", "protein"]]
    _write_matrix(job.draft.path("peptide_matrix.tsv"), described, of_peptides, samples)
    counts = identified["owner"].value_counts().reindex(of_proteins.index)
    described = pd.DataFrame({"protein": counts.index, "n_peptides": counts.to_numpy()})
    _write_matrix(job.draft.path("protein_matrix.tsv"), described, of_proteins, samples)
    job.summary.append(f"{len(of_peptides):,} peptides and {len(of_proteins):,} proteins were quantified.")


def _quantify(draft: Draft, samples: Sequence[str], batch: _Batch) -> tuple[pd.DataFrame, pd.DataFrame]:
    values = np.load(io.BytesIO(fs.read_bytes(draft.scratch(f"ions-{batch.part}.npy"))))
    peptides, _ = levels_by_key(values, batch.peptide_ids)
    proteins, counts = levels_by_key(values[batch.proteins != ""], batch.proteins[batch.proteins != ""])
    rows = long_form("peptide_id", peptides.index, samples, intensity=peptides.to_numpy())
    draft.write("peptide_intensities", rows, batch.part)
    rows = long_form("protein", proteins.index, samples, intensity=proteins.to_numpy(), n_ions=counts)
    draft.write("protein_intensities", rows, batch.part)
    return peptides, proteins


@retried
def _write_matrix(path: str, described: pd.DataFrame, levels: pd.DataFrame, samples: Sequence[str]) -> None:
    """`levels` is indexed by the first column of `described`."""
    values = levels.loc[described.iloc[:, 0]].to_numpy(np.float32)
    pieces = (slice(start, start + _PEPTIDES_IN_A_TASK) for start in range(0, max(len(values), 1), _PEPTIDES_IN_A_TASK))
    parts = ((described[it], long_form("key", described.iloc[it, 0], samples, value=values[it])) for it in pieces)
    write_matrix(path, samples, parts)
