import re

import numpy as np
import pytest

from mslib.errors import InputError
from mslib.io.maldi.imzml import list_pixels
from tests.io.maldi.maldi_files import write_imzml

PIXELS = {(x, 1): ([100.0 + x, 200.0], [3.0 * x, 4.0]) for x in range(1, 6)}


def read(path):
    return {it.position[:2]: (it.mz.read().tolist(), it.intensity.read().tolist()) for it in list_pixels(str(path), [])}


@pytest.mark.parametrize(
    ("old", "new"), [("<binary/>", ""), ("<scanList>", '<referenceableParamGroupRef ref="spectrum"/><scanList>')]
)
def test_what_imaging_software_leaves_out_is_not_missed(tmp_path, old, new):
    path = write_imzml(tmp_path / "a.imzML", PIXELS)
    path.write_text(path.read_text().replace(old, new))
    assert read(path) == PIXELS


def test_an_undefined_group_that_is_needed_is_missed(tmp_path):
    path = write_imzml(tmp_path / "a.imzML", PIXELS)
    path.write_text(
        re.sub('<cvParam accession="MS:1000521"[^>]*>', '<referenceableParamGroupRef ref="a"/>', path.read_text())
    )
    with pytest.raises(InputError, match="not of one known number type"):
        read(path)


@pytest.mark.parametrize("bits", [np.int32, np.int64])
def test_offsets_beyond_2_gib(tmp_path, bits):
    path, ibd = write_imzml(tmp_path / "a.imzML", PIXELS), tmp_path / "a.ibd"
    content = ibd.read_bytes()
    starts = [16, 2**31 - 16, 3 * 2**30, 2**32 + 64, 2**32 + 2**31 + 64]  # the second pixel straddles 2 GiB
    with ibd.open("r+b") as sparse:
        for number, start in enumerate(starts):
            sparse.seek(start)
            sparse.write(content[16 + 24 * number :][:24])
    offsets = iter(np.array([start + within for start in starts for within in (0, 16)]).astype(bits))
    path.write_text(re.sub(r'(?<=external offset" value=")\d+', lambda _: str(next(offsets)), path.read_text()))
    assert read(path) == PIXELS
