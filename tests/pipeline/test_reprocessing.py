import os
import signal
import subprocess
import sys
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from operating import MONTHS, Site, attribute, l3proc, values, with_plain_means

from l3proc.core.workers import Processes
from l3proc.pipeline import stages

APRIL, MAY, JUNE = MONTHS[3:]


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path).deliver(APRIL, MAY, JUNE)


def all_values(folder):
    return {path.name: values(path) for path in folder.glob("*.nc")}


def test_a_range_names_its_months_and_an_open_one_only_limits(site, monkeypatch):
    with_plain_means(monkeypatch)
    assert site.run("--from", JUNE) == {JUNE: "published"}
    assert site.run("--to", APRIL) == {APRIL: "published"}
    states = site.run("--from", MAY, "--to", "2015-07", exit_code=4)
    assert states == {MAY: "published", JUNE: "up_to_date", "2015-07": "no_data"}
    assert site.run("--month", MAY, "--force") == {MAY: "published"}
    assert l3proc("run", site.config, "--from", JUNE, "--to", MAY).exit_code == 2


def test_a_month_that_screening_empties_says_so(site):
    month = site.months("--month", MAY, "--set", "screening.valid_range=1,2", exit_code=4)[MAY]
    assert month["state"] == "no_data" and "dropped" in month["reason"]
    assert not list(site.l3.rglob("*.nc"))


@pytest.mark.parametrize(
    ("fault", "exit_code", "left"), [(ZeroDivisionError, 1, [MAY]), (KeyboardInterrupt, 130, [MAY, JUNE])]
)
def test_the_next_run_takes_up_what_a_fault_or_an_interruption_left(
    site, monkeypatch, fault, exit_code, left
):
    def faulty(swath, month, *rest):
        if str(month) == MAY:
            raise fault
        return make_product(swath, month, *rest)

    with_plain_means(monkeypatch)
    make_product = stages.make_product
    with monkeypatch.context() as patch:
        patch.setattr(stages, "make_product", faulty)
        result = l3proc("run", site.config)
    assert result.exit_code == exit_code and "Traceback" not in result.output
    assert [month for month, state in site.run().items() if state == "published"] == left


@pytest.mark.system
def test_values_depend_on_neither_threads_nor_jobs_nor_the_order_of_files(site, monkeypatch):
    monkeypatch.setenv("L3PROC_THREADS", "1")
    site.run()
    expected = all_values(site.l3)
    assert len(expected) == 3
    for number, granule in enumerate(sorted(site.l2.glob("*/Q*"), reverse=True)):
        granule.rename(site.l2 / f"{number:03}.h5")
    monkeypatch.setenv("L3PROC_THREADS", "5")
    site.run("-o", site.home / "threads")
    site.run("-o", site.home / "jobs", "--jobs", 2)
    assert all_values(site.home / "threads") == all_values(site.home / "jobs") == expected


def test_a_process_that_dies_takes_only_its_own_work():
    with Processes(2) as processes:
        doomed, other = processes.submit(os._exit, 1), processes.submit(abs, -1)
        assert isinstance(doomed.exception(), BrokenExecutor) and other.result() == 1
        assert [processes.submit(abs, -number).result() for number in (2, 3)] == [2, 3]


def test_the_recorded_config_makes_the_product_again(site):
    site.run("--month", MAY, "--set", "mapping.bandwidth_km=180", "--set", "qc.coverage.warn_below=null")
    (recorded := site.home / "l3" / "recorded.yaml").write_text(attribute(site.product(MAY), "config"))
    for config in (recorded, site.product(MAY)):
        again = site.home / config.suffix[1:] / "map_2015-05.nc"
        assert l3proc("run", config, "--month", MAY, "-o", again.parent).exit_code == 0
        assert values(again) == values(site.product(MAY))
        assert attribute(again, "fingerprint") == attribute(site.product(MAY), "fingerprint")


@pytest.mark.system
def test_a_month_that_builds_on_the_previous_one_follows_it(site):
    chain = ("--set", "mapping.method=oi", "--set", "mapping.oi.first_guess=previous", "--jobs", 2)
    late = site.granules(MAY)[0]
    aside = late.rename(site.home / "aside")
    site.run(*chain)
    assert set(site.run(*chain).values()) == {"up_to_date"}
    june = values(site.product(JUNE))
    aside.rename(late)
    assert site.run(*chain, "--dry-run") == {APRIL: "up_to_date", MAY: "due", JUNE: "due"}
    assert site.run(*chain) == {APRIL: "up_to_date", MAY: "published", JUNE: "published"}
    assert values(site.product(JUNE)) != june


@pytest.mark.system
def test_a_cluster_that_loses_a_worker_equals_the_local_run(tmp_path):
    distributed = pytest.importorskip("distributed")
    site = Site(tmp_path).deliver(*MONTHS)
    site.run("-o", tmp_path / "local")
    meeting = ["--scheduler-file", tmp_path / "scheduler.json", "--host", "127.0.0.1", "--no-dashboard"]
    meeting += ["--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def dask(*arguments):
            command = [Path(sys.executable).with_name("dask"), *arguments, *meeting]
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        dask("scheduler", "--port", "0")
        workers = [dask("worker", "--no-nanny", "--nthreads", "2", "--name", name) for name in "ab"]
        client = stack.enter_context(distributed.Client(scheduler_file=str(meeting[1]), timeout=120))
        client.wait_for_workers(2, timeout=120)
        (victim,) = (key for key, about in client.scheduler_info()["workers"].items() if about["name"] == "a")

        def die_in_mid_write():
            from l3proc.product import qc

            qc.write_qc = lambda *_: os.kill(os.getpid(), signal.SIGKILL)

        client.run(die_in_mid_write, workers=[victim])
        states = site.run("--scheduler", client.scheduler.address)
        assert [worker.poll() for worker in workers] == [-signal.SIGKILL, None]
    assert states == dict.fromkeys(MONTHS, "published")
    assert all_values(site.l3) == all_values(tmp_path / "local")
    assert not (site.l3 / ".l3proc" / "staging").exists()
