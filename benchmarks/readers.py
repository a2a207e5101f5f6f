"""Processor time to read a run and a feature list, beside pyteomics and pandas; and the memory that a long run takes.

python benchmarks/readers.py [--run RUN.mzML]     # by default, a run of the yardstick study
"""

import argparse
import gzip
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections import Counter, defaultdict
from importlib.resources import files
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from measure import YARDSTICK

from mslib.io.features.discover import find_runs
from mslib.io.features.feature_lists import read_features
from mslib.io.files.streams import open_content
from mslib.io.raw.mzml import Document
from mslib.io.raw.runs import read_scans
from mslib.io.xml.xml_scan import split_at


def ours(path):
    return sum(scan.intensity.sum(dtype=float) for scan in read_scans(str(path)))


def pyteomics_reader():
    warnings.filterwarnings("ignore", "hdf5plugin")
    from psims.controlled_vocabulary import ControlledVocabulary
    from pyteomics import mzml

    with gzip.open(files("psims.controlled_vocabulary.vendor") / "psi-ms.obo.gz") as stream:
        vocabulary = ControlledVocabulary.from_obo(stream, import_resolver=lambda url: None)

    def read(path):
        with gzip.open(path) if path.suffix == ".gz" else open(path, "rb") as stream:
            spectra = mzml.MzML(stream, use_index=False, cv=vocabulary)
            return sum(one["intensity array"].sum(dtype=float) for one in spectra if one["ms level"] == 1)

    return read


def as_mzmlb(run, target):
    """The same XML and values, with zlib, in chunks of 2^20 values."""
    document, stored = Document(str(run)), defaultdict(list)
    ends, spectra = Counter(), []
    for element in document.elements():
        pieces = re.split(rb"<binary>[^<]*</binary>|<binary/>", element.body)
        for piece, array in zip(pieces, document.arrays(element)):
            values = document.decode(array)
            name = f"{'mz' if 'MS:1000514' in array.terms else 'other'}_{values.dtype}"
            where = {"MS:1002841": name, "MS:1002842": ends[name], "MS:1002843": len(values)}
            terms = "".join(f'<cvParam accession="{key}" value="{value}"/>' for key, value in where.items())
            spectra.append(piece + f"{terms}<binary/>".encode())
            stored[name].append(values)
            ends[name] += len(values)
        spectra.append(pieces[-1])
    with open_content(str(run)) as stream:
        header = next(split_at(stream, b"spectrum", b"spectrumList", b"mzML"))
    stored["mzML"] = [np.frombuffer(b"".join([header, *spectra, b"</spectrumList></run></mzML>"]), np.int8)]
    with h5py.File(target, "w") as file:
        for name, arrays in stored.items():
            file.create_dataset(name, data=np.concatenate(arrays), compression=4, chunks=1 << 20, maxshape=(None,))
    return target


def seconds(function, path):
    start = time.process_time()
    function(path)
    return time.process_time() - start


def compare(what, path, read, peer, read_as_peer):
    assert np.isclose(read(path), read_as_peer(path), rtol=1e-9), "the readers disagree"
    own, other = np.min([(seconds(read, path), seconds(read_as_peer, path)) for _ in range(3)], axis=0)
    size = path.stat().st_size / 1e6
    print(f"{what} ({size:.1f} MB): mslib {own:.4f} s, {peer} {other:.4f} s; {other / own:.1f} times as fast")


def peak_megabytes(path):
    tracemalloc.start()
    ours(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--run", type=Path, help="an mzML file to read")
    run = parser.parse_args().run
    with tempfile.TemporaryDirectory() as scratch:
        if run is None:
            subprocess.run([sys.executable, YARDSTICK / "make_study.py", f"{scratch}/study", "--runs", "1"], check=True)
            run = next(Path(scratch, "study/runs").iterdir())
        compare("mzML", run, ours, "pyteomics", pyteomics_reader())
        print(f"Most memory held while streaming it: {peak_megabytes(run):.0f} MB")
        mzmlb = as_mzmlb(run, Path(scratch, "run.mzMLb"))
        compare("mzMLb", mzmlb, ours, "as mzML", lambda _: ours(run))
        print(f"Most memory held while streaming it: {peak_megabytes(mzmlb):.0f} MB")

        table, rng = Path(scratch, "list.csv"), np.random.default_rng(0)
        columns = {name: rng.uniform(300, 1800, 17_000) for name in ("mz", "rt", "intensity")}
        pd.DataFrame(columns).assign(charge=2).to_csv(table, index=False, float_format="%.5f")

        def read_list(path):
            return read_features(find_runs([str(path)])[0].path).intensity.sum()

        compare("Feature list", table, read_list, "pandas", lambda path: pd.read_csv(path).intensity.sum())


if __name__ == "__main__":
    main()
