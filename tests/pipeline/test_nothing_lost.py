"""Kills, full disks and read-only folders."""

import itertools
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time

import pytest
from operating import Site, attribute, l3proc, start, values, with_plain_means

pytestmark = pytest.mark.system
MAY = "2015-05"
ENDINGS = (".html", ".nc", ".png", ".qc.json")


def settings(bandwidth, report=False):
    return ["--set", f"mapping.bandwidth_km={bandwidth}", "--set", f"output.report={report}"]


def both_maps(home):
    """The values that each of two bandwidths gives."""
    site = Site(home).deliver(MAY)
    return {
        bandwidth: site.run(*settings(bandwidth)) and values(site.product(MAY)) for bandwidth in (150, 200)
    }


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    return both_maps(tmp_path_factory.mktemp("maps"))


@pytest.fixture
def plain_maps(tmp_path_factory, monkeypatch):
    """For runs in this process or a fork of it."""
    with_plain_means(monkeypatch)
    return both_maps(tmp_path_factory.mktemp("maps"))


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).deliver(MAY)


def assert_whole(site, maps, report=False):
    assert values(site.product(MAY)) in maps.values()
    assert json.loads(site.product(MAY).with_suffix(".qc.json").read_text())["checks"]
    names = sorted(path.name for path in site.l3.iterdir() if not path.name.startswith((".l3proc", "index")))
    assert names == [f"map_{MAY}{ending}" for ending in (ENDINGS if report else (".nc", ".qc.json"))]
    if report:
        assert site.product(MAY).with_suffix(".png").read_bytes()[-8:-4] == b"IEND"
        assert site.product(MAY).with_suffix(".html").read_text().rstrip().endswith("</html>")


def assert_recovers(site, maps, bandwidth, report=False):
    site.run(*settings(bandwidth, report))
    assert values(site.product(MAY)) == maps[bandwidth]
    checks = json.loads(site.product(MAY).with_suffix(".qc.json").read_text())
    assert checks["fingerprint"] == attribute(site.product(MAY), "fingerprint")
    left = sorted(path.name.partition("-")[0] for path in (site.l3 / ".l3proc").iterdir())
    assert left == ["catalogue", "index.jsonl", "lock", "published"]


def in_a_fork(work):
    """The exit status, or minus the signal. A fork is spared a new process's imports."""
    if not (pid := os.fork()):
        try:
            os._exit(work())
        finally:
            os._exit(99)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_kill_before_each_change_to_the_folder(site, plain_maps):
    def run_until(step):
        changes = itertools.count()

        def watch(event, arguments):
            is_change = event in ("os.rename", "os.remove", "os.rmdir") and os.path.lexists(arguments[0])
            if is_change and str(site.l3) in str(arguments[0]) and next(changes) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(watch)
        return l3proc("run", site.config, *settings(200)).exit_code

    site.run(*settings(150))
    for step in itertools.count():
        os.utime(site.granules(MAY)[0])  # so that the catalogue is written too
        status = in_a_fork(lambda step=step: run_until(step))
        assert_whole(site, plain_maps)
        assert_recovers(site, plain_maps, 150)  # the harder way: the old record would still fit
        if status == 0:
            break
        assert status == -signal.SIGKILL
    assert step >= 6


@pytest.mark.parametrize("kills", [3, pytest.param(50, marks=pytest.mark.slow)])
def test_kills_at_random_moments(site, maps, kills):
    def started(bandwidth):
        run = start("run", site.config, *settings(bandwidth, report))
        assert "making it" in run.stderr.readline()
        return run

    report, moments, bandwidths = kills > 3, random.Random(0), itertools.cycle((200, 150))
    site.run(*settings(200, report))
    with started(150) as run:
        began = time.monotonic()
        assert run.wait() == 0
        duration = time.monotonic() - began
    while kills:
        with started(bandwidth := next(bandwidths)) as run:
            time.sleep(duration * moments.random() ** 0.5)  # more often near the end, where files are written
            run.kill()
            if run.wait() == -signal.SIGKILL:
                kills -= 1
            else:
                duration *= 0.9
        assert_whole(site, maps, report)
        assert_recovers(site, maps, bandwidth, report)


@pytest.mark.parametrize("jobs", [1, 2])
def test_sigterm_stops_cleanly(site, jobs):
    site.deliver("2015-06").run()
    before = {path: path.read_bytes() for path in site.l3.glob("map_*")}
    with start("run", site.config, "--force", "--jobs", jobs) as run:
        assert "making it" in run.stderr.readline()
        while not list(site.l3.glob(".l3proc/staging/*")) and run.poll() is None:
            time.sleep(0.005)
        run.terminate()
        _, stderr = run.communicate()  # which ends only when the workers have gone too
    assert run.returncode == 143 and "stopped by SIGTERM" in stderr and "Traceback" not in stderr
    assert {path: path.read_bytes() for path in site.l3.glob("map_*")} == before
    assert not (site.l3 / ".l3proc" / "staging").exists()


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("room", [0, 20_000])
def test_writes_that_fail_part_way(site, plain_maps, room):
    def run_short_of_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
        result = l3proc("run", site.config, *settings(200))
        assert "unexpected" not in result.output
        return result.exit_code

    site.run(*settings(150))
    assert in_a_fork(run_short_of_room) == 1
    assert values(site.product(MAY)) == plain_maps[150]
    assert_recovers(site, plain_maps, 200)


@pytest.fixture
def small_disk(site):
    site.l3.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m", "none", site.l3]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    yield site
    subprocess.run(["umount", "--lazy", site.l3], check=True)


@pytest.mark.parametrize("share", [0, 0.5, 0.95, 1])
def test_a_full_disk(small_disk, maps, share):
    site = small_disk
    site.run(*settings(150))
    room = int(share * site.product(MAY).stat().st_size)
    (ballast := site.l3 / "ballast").write_bytes(bytes(shutil.disk_usage(site.l3).free - room))
    with start("run", site.config, *settings(200)) as run:
        _, stderr = run.communicate()
    assert run.returncode == 1 and "No space left" in stderr and "Traceback" not in stderr
    ballast.unlink()
    assert values(site.product(MAY)) == maps[150]
    assert_whole(site, maps)
    assert_recovers(site, maps, 200)


def test_a_read_only_folder(small_disk, plain_maps):
    site = small_disk
    site.run(*settings(150))
    subprocess.run(["mount", "-o", "remount,ro", site.l3], check=True)
    result = l3proc("run", site.config, *settings(200))
    assert result.exit_code == 1 and str(site.l3) in result.stderr and "Read-only" in result.stderr
    assert values(site.product(MAY)) == plain_maps[150]
    subprocess.run(["mount", "-o", "remount,rw", site.l3], check=True)
    assert_recovers(site, plain_maps, 200)
