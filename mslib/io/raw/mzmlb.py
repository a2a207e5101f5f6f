"""mzMLb: the XML of mzML and its arrays, apart in an HDF5 file (Bhamber et al. 2021, J Proteome Res 20:172).

pyteomics fetches both from the file. What they mean is left to the mzML reader, so that the two formats cannot differ,
and pyteomics' own parser, which would download a vocabulary, is never made.
"""

from __future__ import annotations

import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any, BinaryIO

import numpy as np

from mslib._faults import is_fault
from mslib._jit import kernel
from mslib.io.files import limits
from mslib.io.files.streams import Unreadable, open_content, reading
from mslib.io.raw import binary, mzml
from mslib.io.raw import psi_ms as cv
from mslib.io.raw.record import number

# The accession and the names of each term. Files older than the terms have only a name.
_DATASET = ("MS:1002841", "external hdf5 dataset", "external dataset")
_OFFSET = ("MS:1002842", "external offset")
_LENGTH = ("MS:1002843", "external array length")
_DELTA = ("MS:1003089", "truncation, delta prediction and zlib compression", "delta prediction")
_LINEAR = ("MS:1003090", "truncation, linear prediction and zlib compression", "linear prediction")
_ENCODED_LENGTH = "encodedLength"
_ARRAY_TAG = re.compile(rb"""<binaryDataArray\b(?:[^>]*?\sencodedLength\s*=\s*["']([^"']*))?""")
_CACHE_BYTES = 1 << 24  # for each dataset: two of the usual chunks, so that none is inflated twice


class Document(mzml.Document):
    _registry: Any = None  # of the arrays, while the file is open

    @contextmanager
    def open_xml(self) -> Iterator[BinaryIO]:
        with reading(self.path):
            h5py, pyteomics = _libraries()
        with open_content(self.path) as stream, ExitStack() as stack, _damage_named():
            if self.path.lower().endswith(".gz"):  # HDF5 jumps about, and gzip can only start again
                shutil.copyfileobj(stream, stream := stack.enter_context(tempfile.TemporaryFile()))
            file = stack.enter_context(h5py.File(stream, "r", rdcc_nbytes=_CACHE_BYTES))
            self._datasets = _datasets_of(file)
            self._registry = pyteomics.ExternalArrayRegistry(self._datasets)
            try:
                yield pyteomics.HDF5ByteBuffer(self._dataset("mzML"))
            finally:
                self._registry = None

    def arrays(self, element: mzml.Element) -> Iterator[mzml.Array]:
        for array, tag in zip(super().arrays(element), _ARRAY_TAG.finditer(element.body, element.arrays_at)):
            size = cv.Term("", (tag[1] or b"0").decode("latin-1"), "")
            yield array._replace(terms=array.terms | {_ENCODED_LENGTH: size})

    def decode(self, array: mzml.Array) -> np.ndarray:
        terms = dict(array.terms)
        name, offset, length, delta, linear = (_take(terms, it) for it in (_DATASET, _OFFSET, _LENGTH, _DELTA, _LINEAR))
        if name is None:
            return super().decode(array)
        encoded = _count(terms.pop(_ENCODED_LENGTH).value, "encoded length")
        encoding = cv.encoding(terms | {cv.ACCESSIONS["no compression"]: cv.Term("", "", "")})  # HDF5 undoes zlib
        start, count = _count(offset, "external offset"), _count(length, "external array length")
        if not (count or array.length):
            return np.empty(0, encoding.dtype)
        with nullcontext() if self._registry else self.open_xml(), _damage_named():
            dtype = self._dataset(name).dtype
            if encoding.numpress and dtype.itemsize == 1:  # writers differ in where they state the number of bytes
                return _from_numpress(self._read(name, start, encoded or count).tobytes(), encoding, array.length)
            if dtype.kind not in "fiu" or dtype.itemsize < 4:
                raise Unreadable(f"the dataset {name!r} does not hold numbers of 32 or 64 bits")
            if count != array.length:
                raise Unreadable(f"an array does not hold the {array.length:,} points that it declares")
            values = self._read(name, start, count).astype(dtype.newbyteorder("="))  # a copy: the rest is a cache
        if delta is not None or linear is not None:
            _undo_prediction(values, linear is not None)
        return values

    def _dataset(self, name: str) -> Any:
        if name not in self._datasets:
            raise Unreadable(f"it is HDF5, but not complete mzMLb: it does not hold the dataset {name!r}")
        return self._datasets[name]

    def _read(self, name: str, start: int, count: int) -> np.ndarray:
        binary.check_length(count)
        values = self._registry.get(name, count, start)
        if len(values) != count:
            raise Unreadable(f"the file is corrupt: an array lies beyond the end of the dataset {name!r}")
        return values


def _libraries() -> tuple[Any, Any]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "hdf5plugin is missing")  # said below, of a file that needs it
            import h5py  # optional
            from pyteomics import mzmlb  # optional; it loads hdf5plugin where that is installed
    except ImportError:
        raise Unreadable("cannot be read: mzMLb needs an extra: pip install 'mslib-spark[mzmlb]'") from None
    return h5py, mzmlb


@contextmanager
def _damage_named() -> Iterator[None]:
    """h5py has no exception of its own."""
    try:
        yield
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        if is_fault(error):
            raise
        raise Unreadable(f"the HDF5 file is truncated or corrupt ({error})") from None


def _datasets_of(file: Any) -> dict[str, Any]:
    """Those that the file holds itself: HDF5 can also point to other files. While open, each keeps its cache."""
    h5py, _ = _libraries()
    own = {name: file[name] for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)}
    datasets = {name: it for name, it in own.items() if isinstance(it, h5py.Dataset) and it.ndim == 1}
    for dataset in datasets.values():
        if dataset.chunks and dataset.chunks[0] * dataset.dtype.itemsize > limits.MAX_ELEMENT_BYTES:
            raise Unreadable(f"an HDF5 chunk is larger than the limit of {limits.MAX_ELEMENT_BYTES >> 20} MiB")
        # HDF5 has no checksum for a dataset's description, and would convert from whatever number type that states.
        if dataset.dtype.kind == "f" and dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
            raise Unreadable("the HDF5 file is corrupt: a dataset's numbers are of no standard type")
        stored = dataset.id.get_create_plist()
        if not stored.get_nfilters() and 0 < dataset.id.get_storage_size() < dataset.nbytes:
            raise Unreadable("the HDF5 file is corrupt: a dataset is smaller than its values")
        for code, *_ in map(stored.get_filter, range(stored.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                cure = "pip install hdf5plugin, which has Blosc and others, or convert it again with zlib"
                raise Unreadable(f"cannot be read: it is compressed with HDF5 filter {code}; {cure}")
    return {name: it for name, it in datasets.items() if not it.external and not it.is_virtual}


def _take(terms: cv.Terms, spellings: tuple[str, ...]) -> str | None:
    """Remove a term, and give its value."""
    keys = [key for key, term in terms.items() if key in spellings or term.name.lower() in spellings]
    return next(iter([terms.pop(key).value for key in keys]), None)


def _count(text: str | None, what: str) -> int:
    if (value := number(text or "", what)) < 0:
        raise Unreadable(f"its {what} is negative")
    return int(value)


def _from_numpress(stored: bytes, encoding: binary.Encoding, length: int) -> np.ndarray:
    """The zlib that the terms state may be HDF5's or the array's own, which has a checksum to tell it by."""
    with suppress(Unreadable):
        return binary.decode(stored, encoding, length)
    return binary.decode(stored, encoding._replace(zlib=False), length)


@kernel
def _undo_prediction(values: np.ndarray, is_linear: bool) -> None:
    """In the writer's precision and order, since it has allowed for each rounding. Sums of the whole would drift."""
    for at in range(2, len(values)):
        last = values[at - 1]
        if is_linear:
            values[at] = values[at] + (last + last) - values[at - 2] - values[1]
        else:
            values[at] = values[at] + last - values[0]
