"""Protein groups on two real studies with known contents, and the time that inference takes.

python benchmarks/proteins.py

The row "one protein" quantifies only the peptides that are in exactly one protein, and forms no groups.
"""

import shutil
import time

import numpy as np
import pandas as pd
from measure import DATA
from studies import parser_for

import mslib
from mslib.params.proteins import ProteinParams
from mslib.spark.in_process import InProcessEngine
from mslib.stats.protein_groups import EVIDENCE, protein_groups

# HYE124 (Navarro et al. 2016): the log2 ratio of sample A to sample B, whose runs alternate.
SPECIES = {"_HUMAN": 0, "_YEAS": 1, "_ECOLI": -2}
RUNS_A, RUNS_B = ["r007", "r009", "r011"], ["r008", "r010", "r012"]
# iPRG 2016: the runs A hold both pools of protein fragments, B only pool B, and C only pool A.
POOLS = {"_poolA": ("C", "B"), "_poolB": ("B", "C")}  # the runs that have only it, and those that lack it


def matrices(folder, name, ids):
    """The protein matrix under each rule for shared peptides."""
    engine, out = InProcessEngine(), folder / "proteins" / name
    shutil.rmtree(out, ignore_errors=True)
    result = mslib.lcms(engine, DATA / "lists" / name / "runs", out / "result", ids=DATA / "lists" / name / ids)

    def matrix(source, rule):
        shutil.rmtree(out / "profile", ignore_errors=True)
        mslib.profile(engine, source, out / "profile", settings={"proteins.peptides": rule})
        return pd.read_csv(out / "profile/protein_matrix.tsv", sep="\t", index_col=0).drop(columns="n_peptides")

    yield "one protein", matrix(without_shared(out / "result", out / "unshared"), "unique")
    yield from ((rule, matrix(result, rule)) for rule in EVIDENCE)


def without_shared(result, copy):
    shutil.copytree(result, copy)
    for part in (copy / "consensus").glob("*.parquet"):
        rows = pd.read_parquet(part)
        rows.assign(protein=rows["protein"].mask(rows["shared"].eq(True))).to_parquet(part)
    return copy


def only_of(matrix, mark):
    """The groups whose proteins all have that mark."""
    return matrix[[all(mark in protein for protein in group.split(";")) for group in matrix.index]]


def hye124(matrix):
    figures = [f"{len(matrix):,} proteins"]
    for species, true in SPECIES.items():
        logs = np.log2(only_of(matrix, species))
        ratios = (logs[RUNS_A].mean(axis=1) - logs[RUNS_B].mean(axis=1)).dropna()
        figures.append(f"{species[1:]} {ratios.median():.3f} (true {true}, error {(ratios - true).abs().median():.3f})")
    return figures


def iprg2016(matrix):
    figures = [f"{len(matrix):,} proteins"]
    for pool, runs in POOLS.items():
        present, absent = (only_of(matrix, pool).filter(regex=f"^{it}").count().sum() for it in runs)
        figures.append(f"{pool[1:]}: {absent} values where absent, {present} where present")
    return figures


def inference_seconds(peptides):
    """Twenty peptides to a gene, each in one to four of its six isoforms; one in twenty is in another gene too."""
    rng = np.random.default_rng(0)
    genes = rng.integers(peptides // 20, size=(peptides, 2))
    proteins = [
        ";".join([*(f"G{gene}-{it}" for it in rng.permutation(6)[:count]), *[f"G{other}-0"] * (place % 20 == 0)])
        for place, ((gene, other), count) in enumerate(zip(genes, rng.integers(1, 5, peptides)))
    ]
    rows = pd.DataFrame({"sequence": [f"P{it}" for it in range(peptides)], "protein": proteins, "shared": False})
    start = time.process_time()
    protein_groups(rows, ProteinParams())
    return time.process_time() - start


def main():
    folder = parser_for(__doc__).parse_args().folder
    for name, ids, score in [("hye124", "evidence.txt.gz", hye124), ("iprg2016", "ids", iprg2016)]:
        for rule, matrix in matrices(folder, name, ids):
            print(f"{name:9} {rule:12}", "; ".join(score(matrix)), flush=True)
    for peptides in (50_000, 500_000):
        print(f"Inference for {peptides:,} peptides: {inference_seconds(peptides):.1f} s of one core")


if __name__ == "__main__":
    main()
