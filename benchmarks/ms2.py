"""How many rows of real DDA runs get an MS2 spectrum, whether pyteomics reads the same, and what it costs.

python benchmarks/ms2.py WORK [SET...]
"""

import gzip
import sys
import time
from pathlib import Path

import numpy as np
from measure import DATA
from pyteomics import mgf, mzml

import mslib
from mslib.spark.in_process import InProcessEngine

SETS = {"qe_dda": ("small_molecules/qe_dda/runs", "small-molecule"), "bsa": ("lcms/bsa", None)}
SETS |= {name: (f"peptides/{name}/runs", None) for name in ("a549", "hela", "jurkat")}


def as_pyteomics_reads(result):
    """The precursor m/z and the m/z array of each run and scan."""
    found = {}
    for run, path in result.to_pandas("runs")[["run", "path"]].to_numpy():
        with gzip.open(path) as stream:
            for it in (it for it in mzml.MzML(stream, use_index=False) if it["ms level"] == 2):
                ion = it["precursorList"]["precursor"][0]["selectedIonList"]["selectedIon"][0]
                found[run, it["id"]] = ion["selected ion m/z"], it["m/z array"]
    return found


def measure(work, name):
    (folder, preset), seconds = SETS[name], {}
    for label, enabled in (("warm-up", True), ("off", False), ("on", True)):
        start, options = time.process_time(), {"preset": preset, "settings": {"ms2.enabled": enabled}}
        result = mslib.lcms(InProcessEngine(), DATA / folder, work / name / label, **options)
        seconds[label] = time.process_time() - start
    path = mslib.export(None, result, work / f"{name}.mgf", format="mgf")
    truth, table = as_pyteomics_reads(result), result.to_pandas("ms2_spectra").set_index("feature_id")
    same, errors = 0, []
    for entry in mgf.read(path, use_index=False):
        row = table.loc[int(entry["params"]["scans"])]
        precursor, mz = truth[row["run"], row["scan"]]
        same += precursor == row["precursor_mz"] and np.isin(row["mz"], mz).all()
        errors += [1e6 * abs(entry["params"]["pepmass"][0] / precursor - 1)] if row["isotope"] == 0 else []
    counts = result.manifest["ms2"].values()
    print(
        f"{name}: {sum(it['assigned'] for it in counts)} of {len(truth)} spectra assigned; {len(table)} of "
        f"{len(result.to_pandas('consensus'))} rows have one, {same} as pyteomics reads it, "
        f"{len(table) - len(errors)} of an isotope; PEPMASS differs by {np.median(errors):.1f} ppm, at most "
        f"{max(errors):.1f}; {seconds['off']:.1f} s of processor time without MS2, {seconds['on']:.1f} s with"
    )


if __name__ == "__main__":
    for name in sys.argv[2:] or SETS:
        measure(Path(sys.argv[1]), name)
