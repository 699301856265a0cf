import resource

import pytest

from l3proc.core.errors import UsageError
from l3proc.pipeline.config import load_config
from l3proc.pipeline.preflight import memory_available, memory_needed, require_memory

FINE = load_config(None, ["grid.resolution=0.05"])


@pytest.fixture(autouse=True)
def _nothing_stated(monkeypatch):
    monkeypatch.delenv("L3PROC_MEMORY_GB", raising=False)
    monkeypatch.setenv("L3PROC_THREADS", "2")


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"memory.max": 5000}, 5000),
        ("0::/pod/app", {"pod/memory.max": 3000, "pod/app/memory.max": "max"}, 3000),
        ("4:memory:/docker/1\n3:cpu:/", {"memory/memory.limit_in_bytes": 7000}, 7000),
        ("4:memory:/", {"memory/memory.limit_in_bytes": 2**63 - 4096}, None),
        ("0::/", {"memory.max": "max"}, None),
    ],
)
def test_a_container_limits_the_memory(tmp_path, groups, files, limit):
    machine = memory_available(tmp_path)
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": files[k] for k in files}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert memory_available(tmp_path) == (limit or machine)


def test_the_need_follows_the_cells_that_the_samples_reach():
    assert memory_needed(load_config(), 1000) < memory_needed(FINE, 1000) < memory_needed(FINE, 10**6) / 3


def test_a_large_period_needs_more_with_many_threads_or_no_disk(monkeypatch):
    monkeypatch.setattr("l3proc.pipeline.preflight.scratch_folder", lambda: "a disk")
    usual = memory_needed(load_config(), 50_000_000)
    monkeypatch.setenv("L3PROC_THREADS", "16")
    monkeypatch.setenv("L3PROC_MEMORY_GB", "2")
    with pytest.raises(UsageError, match="fewer L3PROC_THREADS"):
        require_memory(load_config(), 50_000_000)
    assert memory_needed(load_config(), 50_000_000, 8) == usual
    monkeypatch.setattr("l3proc.pipeline.preflight.scratch_folder", lambda: None)
    assert memory_needed(load_config(), 50_000_000, 8) > usual + 42 * 50_000_000


def test_a_run_that_cannot_fit_is_told_what_would_help(monkeypatch):
    monkeypatch.setenv("L3PROC_MEMORY_GB", "2")
    require_memory(load_config(), 3_000_000, 2)
    with pytest.raises(UsageError, match=r"3,600 by 7,200 cells needs .* are 2.00 GB: choose a coarser"):
        require_memory(FINE, 3_000_000, 1)
    with pytest.raises(UsageError, match=r"each of 16 jobs .* run with --jobs [23],") as caught:
        require_memory(load_config(), 3_000_000, 16)
    assert "grid.resolution" not in str(caught.value)


def test_a_limit_on_the_process_counts_for_each_job(monkeypatch):
    monkeypatch.setattr("l3proc.pipeline.preflight.memory_available", lambda: 64e9)
    monkeypatch.setattr(resource, "getrlimit", lambda _: (2e9, 2e9))
    require_memory(load_config(), 3_000_000, 16)
    with pytest.raises(UsageError, match="ulimit -v"):
        require_memory(FINE, 3_000_000, 1)


@pytest.mark.parametrize("stated", ["8GB", "0", "nan"])
def test_a_stated_size_must_be_a_number(monkeypatch, stated):
    monkeypatch.setenv("L3PROC_MEMORY_GB", stated)
    with pytest.raises(UsageError, match="L3PROC_MEMORY_GB must be a number"):
        memory_available()
