"""Threads and compiled code, where the machine sets limits."""

import importlib
import os
import pickle
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

from l3proc.core import threads
from l3proc.core.errors import ReadError

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only there are processes forked")


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, None),
        ("0::/pod/app", {"pod/cpu.max": "50000 100000", "pod/app/cpu.max": "400000 100000"}, 1),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "300000", "cpu/cpu.cfs_period_us": "100000"}, 3),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_cpu_quota(tmp_path, groups, files, quota):
    for name, text in {
        "proc/self/cgroup": groups,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert threads.cpu_quota(tmp_path) == quota


def test_the_quota_limits_the_threads(monkeypatch):
    monkeypatch.delenv("L3PROC_THREADS", raising=False)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "cpu_quota", lambda: 3)
    assert threads.thread_count() == 3


def test_streamed_keeps_the_order_and_stays_close_ahead(monkeypatch):
    monkeypatch.setenv("L3PROC_THREADS", "2")
    numbers = iter(range(100))
    squares = threads.streamed(lambda number: number**2, numbers)
    assert [next(squares) for _ in range(3)] == [0, 1, 4]
    assert next(numbers) < 10


def alone(script, **options):
    """Start a script in a process that has one thread and two cores, as the command has."""
    head = (
        "import os, signal, threading, time\nfrom l3proc.core.threads import forked\nparent = os.getpid()\n"
    )
    return subprocess.Popen(
        [sys.executable, "-c", head + textwrap.dedent(script)],
        env=os.environ | {"L3PROC_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        text=True,
        **options,
    )


@on_linux
@pytest.mark.parametrize(
    ("setting", "in_a_copy", "processes"),
    [
        ("", "pass", 3),
        ("", "number == 8 and os.kill(os.getpid(), signal.SIGKILL)", 3),
        ("", "raise MemoryError", 1),
        ("", "return lambda: 'what cannot be pickled'", 1),
        ("signal.signal(signal.SIGCHLD, signal.SIG_IGN)", "pass", 3),
        ("os.fork = lambda: os.close(-1)", "pass", 1),
        ("threading.Thread(target=time.sleep, args=[60], daemon=True).start()", "pass", 1),
    ],
)
def test_forked_gives_every_result_in_order_whatever_becomes_of_the_copies(setting, in_a_copy, processes):
    script = f"""
        def work(number):
            if os.getpid() != parent:
                {in_a_copy}
            return bytes([number]) * 200_000 * number, os.getpid()
        {setting}
        results, workers = zip(*forked(work, range(20), meanwhile=lambda: 1 / 0))
        print(results == tuple(bytes([number]) * 200_000 * number for number in range(20)), len(set(workers)))
    """
    assert alone(script).communicate()[0] == f"True {processes}\n"


@on_linux
def test_forked_raises_the_error_of_its_work_and_leaves_no_copy():
    script = """
        try:
            list(forked(lambda number: 1 / (number - 5) if number < 6 else time.sleep(60), range(20)))
        except ZeroDivisionError:
            try:
                os.wait()
            except ChildProcessError:
                print("none is left")
    """
    assert alone(script).communicate()[0] == "none is left\n"


@on_linux
def test_the_copies_die_with_a_killed_parent():
    run = alone("list(forked(lambda n: n and (os.write(1, b'working\\n'), time.sleep(600)), range(20)))")
    assert [run.stdout.readline() for _ in range(2)] == ["working\n"] * 2
    run.kill()
    assert run.communicate(timeout=60)[0] == ""  # the pipe stays open while any copy lives


@on_linux
def test_forked_readers_give_what_one_reader_does(tmp_path):
    for path in sorted((Path(__file__).parents[2] / "sample_data").iterdir())[:12]:
        (tmp_path / path.name).write_bytes(path.read_bytes())
    (tmp_path / path.name).write_bytes(path.read_bytes()[:-100])
    script = """
        import l3proc, numpy
        forks = []
        os.register_at_fork(before=lambda: forks.append(1))
        first = l3proc.read(".")
        os.environ["L3PROC_THREADS"] = "1"
        second = l3proc.read(".")
        numpy.testing.assert_equal(vars(first), vars(second))
        print(len(forks), len(first) > 0, len(first.warnings))
    """
    assert alone(script, cwd=tmp_path).communicate()[0] == "2 True 1\n"


def test_an_error_of_reading_tells_another_process_whether_it_may_pass():
    for origin, may_pass in ((MemoryError(), True), (OSError(5, "I/O error"), True), (EOFError(), False)):
        error = ReadError("a.nc", "cause")
        error.__cause__ = origin
        sent = pickle.loads(pickle.dumps(error))
        assert (str(sent), sent.may_pass) == ("a.nc: cause", may_pass)


def write_loop(folder, value):
    """A compiled loop that returns `value`, through a part in another file."""
    (folder / "part.py").write_text(
        f"from l3proc.numerics.jit import inlined\n@inlined\ndef part(): return {value}"
    )
    if not (folder / "loop.py").exists():
        (folder / "loop.py").write_text(
            "from l3proc.numerics.jit import compiled\nfrom part import part\n"
            "@compiled\ndef loop(): return part()"
        )


@pytest.mark.system
def test_compiled_code_is_reused_when_read_only_and_dropped_when_a_part_changes(tmp_path, monkeypatch):
    def run(first=""):
        script = f"{first}\nfrom loop import loop; print(loop(), sum(loop.stats.cache_hits.values()))"
        return subprocess.check_output([sys.executable, "-Bc", script], cwd=tmp_path, text=True).split()

    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    write_loop(tmp_path, 1)
    read_only = "import tempfile\ndef refuse(**_): raise PermissionError\ntempfile.TemporaryFile = refuse"
    assert run() == ["1", "0"]
    assert run(read_only) == ["1", "1"]
    write_loop(tmp_path, 2)
    assert run(read_only) == ["2", "0"]


@pytest.mark.system
def test_processes_that_need_one_loop_compile_it_once_and_say_so(tmp_path):
    write_loop(tmp_path, 1)
    script = "import logging, loop; logging.basicConfig(level='INFO'); print(loop.loop())"
    runs = [alone(script, cwd=tmp_path, stderr=subprocess.STDOUT) for _ in range(2)]
    said = sorted(run.communicate()[0] for run in runs)
    assert said[0] == "1\n" and "compiling" in said[1] and said[1].endswith("1\n")


@pytest.mark.system
def test_plain_caching_serves_when_a_private_class_of_numba_has_moved(tmp_path, monkeypatch):
    def run():
        try:
            loop = importlib.import_module("loop").loop
            return loop(), sum(loop.stats.cache_hits.values())
        finally:
            sys.modules.pop("loop", None)
            sys.modules.pop("part", None)

    monkeypatch.delattr("numba.core.caching.CompileResultCacheImpl")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    write_loop(tmp_path, 1)
    monkeypatch.syspath_prepend(tmp_path)
    assert run() == (1, 0)
    assert run() == (1, 1)
    write_loop(tmp_path, 2)
    assert run() == (2, 0)
