"""Small simulated inputs under the names that the manual's examples use. Each function furnishes the current folder."""

import gzip
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import mslib
from mslib.scans import PeakMap
from mslib.simulate.bayes import Case, simulate
from mslib.simulate.lcms import Study, write_run, write_study
from tests.io.maldi.maldi_files import write_imzml, write_text
from tests.pipelines.molecules import test_ms2
from tests.pipelines.studies import write_lists

SMALL = {"runs": 4, "peptides": 150, "seconds": 200.0, "drift": 3.0, "noise": 3}
STUDY = Study(**SMALL)


def raw_runs(engine):
    write_study(str(Path.cwd()), **SMALL)


def narrow_runs(engine):
    """Only m/z 500 to 560, as the published method makes a block of every few daltons."""
    study = replace(STUDY, peptides=600)
    study.sheet().to_csv("sheet.csv", index=False)
    for run in range(study.runs):
        whole = study.peak_map(run)
        kept = (whole.mz > 500) & (whole.mz < 560)
        offsets = np.r_[0, kept.cumsum()][whole.offsets]
        peaks = PeakMap(whole.rt, offsets, whole.mz[kept], whole.intensity[kept])
        write_run(str(Path(f"runs/{study.name(run)}.mzML").absolute()), peaks)


def one_run(engine):
    write_run(str(Path("run.mzML").absolute()), STUDY.peak_map(0))
    Path("run.mzML.gz").write_bytes(gzip.compress(Path("run.mzML").read_bytes(), 1))


def named_run(engine):
    write_run(str(Path("runs/ko15.mzML").absolute()), STUDY.peak_map(0))


def metabolites(engine):
    for run in ("blank_1", "qc_1", "liver_1"):
        test_ms2.write_run(Path(f"runs/{run}.mzML"), test_ms2.of(3, 80.0))
    Path("samples.csv").write_text("run,type\nblank_1,blank\nqc_1,QC\nliver_1,sample\n")
    listed = {"name": ["a", "b"], "mz": test_ms2.MZ[2:4], "internal standard": ["no", "yes"]}
    pd.DataFrame(listed).to_csv("compounds.csv", index=False)


def growing_cohort(engine):
    raw_runs(engine)
    larger = replace(STUDY, runs=7)
    write_run(str(Path("more_runs/run05.mzML").absolute()), larger.peak_map(4))
    write_lists(Path("other_runs"), larger, runs=[5, 6])
    mslib.lcms(engine, "other_runs", "other_result")


def demo_result(engine):
    raw_runs(engine)
    mslib.lcms(engine, "runs", "demo/result", samples="samples.csv")


def lcms_result(engine):
    write_lists(Path("runs"), STUDY)
    mslib.lcms(engine, "runs", "result")


def searched_runs(engine):
    write_lists(Path("runs"), STUDY, change=lambda features, _: pd.concat([features, _peptides()]))
    sheet = STUDY.sheet()
    sheet.to_csv("samples.csv", index=False)
    sheet[["sample"]].assign(rising=[1, 2, 4, 8]).to_csv("targets.csv", index=False)
    Path("searches").mkdir()
    matches = {"peptide": ["PEPTIDEK", "LVNELTEFAK"], "proteins": "P02769", "filename": "run01.mzML"}
    matches |= {"scannr": ["scan=1", "scan=2"], "charge": 2, "rt": 100 / 60, "spectrum_q": 0.001}
    pd.DataFrame(matches).to_csv("searches/results.sage.tsv", sep="\t", index=False)


def _peptides():
    return pd.DataFrame({"mz": [464.73474, 582.31897], "rt": 100.0, "charge": 2, "intensity": 1e6})


def linear_spectrum(seed):
    """Six peaks that all have, and one that depends on the seed's remainder by three."""
    mz = np.linspace(32, 80, 4000) ** 2
    peaks = np.array([1296.7, 2465.2, 3100, 3800, 4400, 5900, 4700 + 300 * (seed % 3)])
    shapes = np.exp(-0.5 * ((mz[:, None] / peaks - 1) / 0.003) ** 2)
    return mz, np.random.default_rng(seed).poisson(2e6 / mz + 5000 * shapes.sum(axis=1))


def image(engine):
    Path("spectra").mkdir()
    pixels = {(1 + number % 3, 1 + number // 3): linear_spectrum(number) for number in range(6)}
    write_imzml(Path("spectra/slide2.imzML"), pixels)
    rows = [(f"slide2#x{x}y{y}", f"zone{x}") for x, y in pixels]
    pd.DataFrame(rows, columns=["run", "group"]).to_csv("sheet.csv", index=False)


def peak_lists(engine):
    for number in range(4):
        write_text(Path(f"lists/r{number}.csv"), np.array([1105.6, 1208.7, 1427.7]), np.array([900, 600, 50 + number]))
    pd.DataFrame({"run": ["r0", "r1", "r2", "r3"], "sample": list("aabb")}).to_csv("sheet.csv", index=False)


def patients(engine):
    for number in range(8):
        write_text(Path("spectra" if number < 6 else "new_spectra", f"p{number}.csv"), *linear_spectrum(number))
    sheet = {"run": [f"p{number}" for number in range(6)], "diagnosis": ["HER2", "healthy", "luminal"] * 2}
    pd.DataFrame(sheet).to_csv("sheet.csv", index=False)


def reflector_spectra(engine):
    replicates = simulate(Case(height=7, points=(50,)), periods=80, seed=1, first_period=920).replicates
    runs = [write_text(Path(f"spectra/r{number}.csv"), *it).stem for number, it in enumerate(replicates)]
    pd.DataFrame({"run": runs, "sample": "patient 1"}).to_csv("sheet.csv", index=False)
