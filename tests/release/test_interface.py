"""Programs written against a release keep working. If a test here fails, mend the code, not the pin."""

import fcntl
import signal

import pytest
from interface import CONFIG, FACTS, RELEASES, breaks, pinned
from operating import l3proc


@pytest.mark.parametrize("kind", FACTS)
def test_the_interface_has_only_grown(kind):
    now = set(FACTS[kind]())
    for release in RELEASES:
        assert pinned(release, kind)
        assert breaks(pinned(release, kind), now) == []


def test_only_additions_are_allowed():
    before = {"f: takes a", "f: takes b", "f: requires a"}
    assert breaks(before, before | {"f: takes c", "g: requires d"}) == []
    assert breaks(before, before - {"f: requires a"}) == []
    assert breaks(before, before - {"f: takes b"}) == ["lost: f: takes b"]
    assert breaks(before, before | {"f: requires b"}) == ["new: f: requires b"]


@pytest.mark.parametrize(
    ("flags", "code"),
    [
        (["--dry-run"], 0),
        (["--no-such-flag"], 2),
        (["--set", "grid.resolution=-1"], 2),
        (["--set", "qc.coverage.fail_above=0.01", "--set", "output.report=false"], 3),
        (["--month", "2014-01"], 4),
    ],
)
def test_exit_codes(tmp_path, flags, code):
    assert l3proc("run", CONFIG, "-o", tmp_path, *flags).exit_code == code


def test_a_failure_exits_with_1(tmp_path):
    (tmp_path / ".l3proc").write_text("a file where a folder is needed")
    assert l3proc("run", CONFIG, "-o", tmp_path).exit_code == 1


def test_the_released_lock_keeps_a_run_out_with_75(tmp_path):
    (tmp_path / ".l3proc").mkdir()
    with (tmp_path / ".l3proc" / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert l3proc("run", CONFIG, "-o", tmp_path).exit_code == 75


@pytest.mark.parametrize(("cause", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_exit_codes_when_stopped(tmp_path, monkeypatch, cause, code):
    monkeypatch.setattr(fcntl, "flock", lambda *_: signal.raise_signal(cause))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        assert l3proc("run", CONFIG, "-o", tmp_path).exit_code == code
    finally:
        signal.signal(signal.SIGINT, before)
