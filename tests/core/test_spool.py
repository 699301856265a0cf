import errno
import io
import tempfile
from pathlib import Path

import numpy as np
import pytest

from l3proc import L3procError
from l3proc.core import spool


@pytest.fixture
def short(monkeypatch, tmp_path):
    """Even short columns are spooled."""
    monkeypatch.setattr(spool, "LARGEST_IN_MEMORY", 100)
    monkeypatch.setattr(spool, "_CHUNK", 7)
    monkeypatch.setattr(spool, "scratch_folder", lambda: tmp_path)
    return tmp_path


@pytest.mark.parametrize(("dtype", "shape"), [("f4", (500,)), ("M8[ms]", (500,)), ("f8", (500, 3))])
def test_a_spooled_column_reads_as_the_array_does(short, dtype, shape):
    random = np.random.default_rng(0)
    values = random.integers(1000, size=shape).astype(dtype)
    column = spool.joined(np.split(values, [0, 3, 3, 200]))
    assert spool.is_spooled(column[5:]) and not spool.is_spooled(values) and not list(short.iterdir())
    column[9] = values[9] = values[0]
    spool.release()
    for which in (
        slice(None),
        np.arange(0, 500, 9),
        random.integers(-500, 500, 300),
        random.random(500) < 0.3,
    ):
        np.testing.assert_array_equal(spool.take(column, which), values[which], strict=True)
    assert len(spool.take(column, np.arange(0))) == 0
    np.testing.assert_array_equal(spool.computed(lambda part: column[part], 500), values, strict=True)


@pytest.mark.parametrize("size", [0, 1, 8, 200])
def test_changes_are_found_across_blocks(short, size):
    a, b = np.random.default_rng(0).integers(2, size=(2, size))
    assert list(spool.changes(a, b)) == [i for i in range(1, size) if (a[i], b[i]) != (a[i - 1], b[i - 1])]


def test_what_was_read_is_given_back(short):
    def resident():
        lines = Path("/proc/self/smaps").read_text().partition(str(short))[2].splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("Rss:"))

    if not Path("/proc/self/smaps").exists():
        pytest.skip("only Linux tells what of a file is in memory")
    column = spool.stored(np.ones(1 << 17))
    assert column.sum() == 1 << 17 and resident() == 1024
    spool.release()
    assert resident() == 0


def test_a_full_disk_is_named(short, monkeypatch):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir: Full())
    with pytest.raises(L3procError, match=f"{short}: .*No space left on device.*TMPDIR"):
        spool.stored(np.ones(1000))


def test_a_folder_in_memory_is_not_used(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tempfile, "gettempdir", lambda: str(tmp_path))
    monkeypatch.setattr("os.access", lambda *_: True)
    found = []
    for root, own in (("tmpfs", "ext4"), ("ext4", "tmpfs"), ("tmpfs", "tmpfs")):
        (mounts := tmp_path / f"{root}-{own}").write_text(f"a / {root} rw\nb {tmp_path.resolve()} {own} rw\n")
        found.append(spool.scratch_folder(mounts))
    assert found == [tmp_path, Path("/var/tmp"), None]
    assert caplog.text.count("all samples stay in memory") == 1
