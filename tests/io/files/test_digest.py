import gzip
import hashlib
import os

import pytest

from mslib.errors import InputError
from mslib.io.files import fs
from mslib.io.files.digest import read_digested
from mslib.io.files.streams import open_content, read_content, read_head

CONTENT = b"".join(b"%d\n" % number for number in range(400_000))


def in_part(path):
    with open_content(path) as stream:
        return stream.read(2_000_000)


def by_seeking(path):
    with open_content(path) as stream:
        stream.seek(5000)
        return stream.read(10)


@pytest.mark.parametrize("pack", [bytes, lambda it: gzip.compress(it, 1)], ids=["plain", "gzip"])
@pytest.mark.parametrize("read", [read_content, read_head, in_part, by_seeking])
def test_the_digest_is_that_of_the_content_however_it_is_read(tmp_path, monkeypatch, pack, read):
    (path := tmp_path / "file").write_bytes(pack(CONTENT))
    opened, original = [], fs.open_read
    monkeypatch.setattr(fs, "open_read", lambda it: opened.append(it) or original(it))
    content = read_digested(str(path), lambda: read(str(path)))[1]
    assert content == (path.stat().st_size, path.stat().st_mtime_ns, hashlib.sha256(CONTENT).hexdigest(), len(CONTENT))
    assert len(opened) == (1 if read in (read_content, in_part) else 2)


def test_a_file_that_goes_on_changing_is_not_taken(tmp_path):
    (path := tmp_path / "file").write_bytes(b"a")
    with pytest.raises(InputError, match="still being written"):
        read_digested(str(path), lambda: os.truncate(path, path.stat().st_size + 1))
