"""Processes, workers and schedulers that go away."""

import signal
import subprocess
import sys
import threading

import pytest
from toy_site import Pass, ToySite, without_science

from l3proc.core import workers
from l3proc.core.workers import Processes

pytestmark = pytest.mark.system


@pytest.fixture
def site(tmp_path, monkeypatch):
    without_science(monkeypatch)
    return ToySite(tmp_path).receive(Pass(5, 1), Pass(6, 1))


def test_only_a_killed_process_is_put_down_to_memory():
    with Processes(2) as processes:
        futures = [processes.submit(signal.raise_signal, each) for each in (signal.SIGKILL, signal.SIGUSR1)]
        killed, other = (str(future.exception()) for future in futures)
    assert "memory" in killed and "memory" not in other and signal.strsignal(signal.SIGUSR1) in other


def test_a_script_without_its_guard_is_told_so(site):
    site.run("--month", "2015-01", exit_code=4)  # so that the script need not load the readers
    (script := site.home / "script.py").write_text(
        "import l3proc\nprint(l3proc.run('config.yaml', jobs=2).months[0].reason)\n"
    )
    done = subprocess.run([sys.executable, script], cwd=site.home, capture_output=True, text=True)
    assert "__main__" in done.stdout and "memory" not in done.stdout and "Traceback" not in done.stderr


@pytest.fixture
def empty_cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=0, processes=False, scheduler_kwargs={"dashboard": False}, **options
    ) as local:
        yield local


def test_a_cluster_without_workers_is_given_up(site, empty_cluster):
    address = empty_cluster.scheduler_address
    mail = site.mail("--scheduler", address, "--set=schedule.worker_wait_minutes=0", exit_code=1)
    assert mail.count("Error") == 1 and "has had no workers" in mail and "2 of 2 months" in mail
    assert set(site.run().values()) == {"published"}


def test_the_wait_is_short_once_the_last_worker_has_gone(site, empty_cluster, monkeypatch):
    counts = iter([{"a worker": 1}])
    monkeypatch.setattr("distributed.Client.nthreads", lambda *_, **__: next(counts, {}))
    monkeypatch.setattr(workers, "_NEXT_WORKER_MINUTES", 0)
    monkeypatch.setattr(workers, "_COUNT_EVERY_S", 0)
    assert "has had no workers" in site.mail("--scheduler", empty_cluster.scheduler_address, exit_code=1)


def test_a_lost_scheduler_gets_one_line(site, empty_cluster, monkeypatch):
    closing = threading.Thread(target=empty_cluster.close)
    monkeypatch.setattr(workers.log, "warning", lambda *_: closing.start())  # once it waits for workers
    mail = site.mail("--scheduler", empty_cluster.scheduler_address, exit_code=1)
    closing.join()
    assert mail.count("\n") == 1 and "scheduler" in mail and "was lost" in mail
