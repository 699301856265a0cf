"""Damaged, mistaken and oversized files each give a result or a one-line cause."""

import bz2
import gzip
import io
import os
import subprocess
import sys
import zipfile

import h5py
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_granules import (
    granule,
    track_variables,
    write_aquarius,
    write_jpl,
    write_netcdf,
    write_rss,
    write_smos,
)

from l3proc.core.errors import MAX_DECOMPRESSED_BYTES, MAX_GRANULE_SAMPLES, ReadError
from l3proc.readers.containers import archives

MAIN = "from l3proc.cli import main; main()"
KINDS = ["aquarius", "smos", "rss", "jpl", "classic", "table", "bz2", "gz", "zip"]


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A path to write to, and the bytes of each kind of file."""
    path = tmp_path_factory.mktemp("damage") / "granule"
    files = {
        "aquarius": write_aquarius(path).read_bytes(),
        "smos": write_smos(path).read_bytes(),
        "rss": write_rss(path).read_bytes(),
        "jpl": write_jpl(path, range(20)).read_bytes(),
        "classic": write_netcdf(path, track_variables(), "NETCDF3_CLASSIC").read_bytes(),
        "table": b"time,lon,lat,sss\n" + b"13/05/2015 12:00,1.5,2.5,35.1\n" * 9,
    }
    plain = files["aquarius"]
    return path, files | {"bz2": bz2.compress(plain), "gz": gzip.compress(plain), "zip": zipped(q=plain)}


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "table"])
@given(share=st.floats(0, 0.999))
def test_a_truncated_granule_is_never_taken_for_a_whole_one(sound, kind, share):
    path, files = sound
    whole = files[kind].rstrip(b"\0") if kind == "classic" else files[kind]  # the library pads small files
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(ReadError):
        granule(path)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=40)
@given(
    damage=st.lists(st.tuples(st.floats(0, 0.999), st.binary(min_size=1, max_size=8)), min_size=1, max_size=5)
)
def test_a_corrupted_granule_gives_a_result_or_a_cause(sound, kind, damage):
    path, files = sound
    content = bytearray(files[kind])
    for share, noise in damage:
        place = int(share * len(content))
        content[place : place + len(noise)] = noise
    path.write_bytes(content)
    try:
        read = granule(path)
    except ReadError as error:
        assert str(error).startswith(str(path)) and error.cause.isprintable()
    else:
        assert len(read.swath) + sum(read.swath.rejected.values()) == read.header.samples
        assert (abs(read.swath.lat) <= 90).all() and (abs(read.swath.lon) <= 180).all()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (gzip.compress(b"", mtime=0), "empty"),
        (b"\n<!DOCTYPE html>\n<html><title>Earthdata Login</title>", "web page.*login"),
        (b"HTTP Basic: Access denied.\n", "server's refusal"),
        (bytes(5000), "not netCDF, HDF5 or text"),
        (b"\x0e\x03\x13\x01" + bytes(50), "HDF4"),
        (zipped(a="1", b="2"), "one granule"),
        (zipped(**{"x.HDR": "1", "x.DBL": "2"}), "netCDF version"),
        (zipped(**{"[Content_Types].xml": "1"}), "save it as CSV"),
        (bz2.compress(bz2.compress(bz2.compress(bz2.compress(b"x")))), "times over"),
    ],
    ids=range(10),
)
def test_what_is_not_a_granule_is_named(tmp_path, content, cause):
    (tmp_path / "q").write_bytes(content)
    with pytest.raises(ReadError) as raised:
        granule(tmp_path / "q")
    raised.match(f": .*{cause}")


def test_a_broken_heap_does_not_hang_the_library(sound):
    path, files = sound
    first = files["jpl"].index(b"GCOL") + 16
    path.write_bytes(files["jpl"][:first] + bytes(16) + files["jpl"][first + 16 :])
    done = subprocess.run([sys.executable, "-c", MAIN, "inspect", path], capture_output=True, timeout=120)
    assert done.returncode == 4 and b"damaged" in done.stderr


def test_a_missing_file_and_a_pipe(tmp_path):
    with pytest.raises(ReadError, match="no such file"):
        granule(tmp_path / "q")
    os.mkfifo(tmp_path / "q")
    with pytest.raises(ReadError, match="not a regular file"):
        granule(tmp_path / "q")


def test_content_that_is_measured_first_is_still_read(sound, monkeypatch):
    path, files = sound
    monkeypatch.setattr(archives, "_UNMEASURED_BYTES", 100)
    for kind in ("bz2", "gz", "zip"):
        path.write_bytes(files[kind])
        assert granule(path).header.samples == 180


def inflating(path):
    path.write_bytes(gzip.compress(bytes(MAX_DECOMPRESSED_BYTES // 64)) * 65)


def many_samples(path):
    with h5py.File(write_aquarius(path), "a") as file:
        for name in ("Aquarius Data/SSS", "Navigation/beam_clat"):
            del file[name]
            file.create_dataset(name, (10**10, 3), "f4", chunks=(1000, 3))


def many_rows(path):
    rows = gzip.compress(b"2015-05-01,1,2,35\n" * (MAX_GRANULE_SAMPLES // 100))
    path.write_bytes(gzip.compress(b"time,lon,lat,sss\n") + rows * 101)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the memory cap")
@pytest.mark.parametrize("write", [inflating, many_samples, many_rows])
@pytest.mark.system
def test_limits_refuse_under_a_memory_cap(tmp_path, write):
    write(tmp_path / "big")
    cap = "import resource; resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9,) * 2)"
    code = f"{cap}; {MAIN}"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", code, "inspect", tmp_path / "big"]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 4 and "over the limit of" in done.stderr and done.stderr.count("\n") == 1
