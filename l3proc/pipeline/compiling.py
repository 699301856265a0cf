"""Compiling a first run's loops on every core.

The run compiles each loop as it comes to it. Meanwhile other processes work backwards through `loops.jsonl`,
which lists those of a default run, until they meet it. `make loops` rewrites the list. One that is out of
date costs only time, since the run finds its code in the cache by source and signature.
"""

import gc
import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from l3proc.core.threads import thread_count
from l3proc.numerics import jit

LIST = Path(__file__).with_name("loops.jsonl")
_MOST_COMPILERS = 3  # with more, the run would still wait for the longest loop


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Nothing is started unless a loop is found missing."""
    compilers: list[subprocess.Popen] = []

    def start() -> None:
        command = [sys.executable, "-P", "-m", __name__, str(os.getpid())]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
        silent: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        with suppress(OSError):
            for _ in range(min(thread_count() - 1, _MOST_COMPILERS)):
                compilers.append(subprocess.Popen(command, env=environment, **silent))

    jit.BEFORE_COMPILING.append(start)
    try:
        yield
    finally:
        with suppress(ValueError):
            jit.BEFORE_COMPILING.remove(start)
        for compiler in compilers:
            compiler.kill()
            compiler.wait()


def entry(loop: Any, signature: tuple[Any, ...]) -> str:
    """Their line in the list."""
    name = f"{loop.__module__}:{loop.__qualname__.partition('.')[0]}"
    return json.dumps([name, loop.choices, list(map(_spelt, signature))])


def parsed(line: str) -> tuple[Any, tuple[Any, ...]]:
    """A line's loop and signature."""
    name, choices, arguments = json.loads(line)
    found = resolve_name(name)
    return found if choices is None else found(*choices), tuple(map(_typed, arguments))


def _spelt(kind: Any) -> Any:
    """A number is "int64", an array "float32 2 C", a tuple a list, and a named tuple {its class: a list}."""
    from numba import types

    members = getattr(kind, "types", ())
    if isinstance(kind, types.BaseNamedTuple):
        named = kind.instance_class  # type: ignore[attr-defined]
        return {f"{named.__module__}:{named.__name__}": list(map(_spelt, members))}
    if isinstance(kind, types.BaseTuple):
        return list(map(_spelt, members))
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return str(kind)


def _typed(spelt: Any) -> Any:
    from numba import from_dtype, types
    from numpy import dtype

    if isinstance(spelt, dict):
        [(named, members)] = spelt.items()
        return types.BaseTuple.from_types(list(map(_typed, members)), resolve_name(named))
    if isinstance(spelt, list):
        return types.BaseTuple.from_types(list(map(_typed, spelt)))
    if spelt == "none":
        return types.none
    element, *shape = spelt.split()
    number = from_dtype(dtype(element))
    return types.Array(number, int(shape[0]), shape[1], readonly="readonly" in shape) if shape else number


def _compile_for(run: int) -> None:
    for line in reversed(LIST.read_text().splitlines()):
        if os.getppid() != run:
            return
        with suppress(Exception):  # the list is out of date
            loop, signature = parsed(line)
            with jit.turn_at(loop, wait=False) as is_had:
                if is_had:
                    loop.compile(signature)


if __name__ == "__main__":
    gc.set_threshold(50_000)
    _compile_for(int(sys.argv[1]))
