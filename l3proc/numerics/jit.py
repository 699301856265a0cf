"""How numerical loops are compiled: cached on disk, free of the GIL, and by one process at a time.

numba is slow to import, so that waits for the first loop.
"""

import fcntl
import hashlib
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

# Sums may be reordered, which lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}
_IN_TURN = threading.RLock()  # a lock on a file does not part the threads of one process

IN_USE: dict[tuple[Any, Any], None] = {}  # each loop and signature, in the order of first use
BEFORE_COMPILING: list[Callable[[], None]] = []  # each is called once, when a loop is first found missing

log = logging.getLogger(__name__)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A loop that Python calls."""
    import numba

    loop: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError, OSError):  # with nowhere to keep it, each run compiles
        # numba watches only the loop's own file, and would keep old copies of parts from other files.
        sources = b"".join(Path(file).read_bytes() for file in sorted(_source_files(function, {__file__})))
        stamp = hashlib.sha256(sources).hexdigest()
        try:
            loop._cache.disable()  # raises if numba now keeps its cache under another name
            loop._cache = _tuned_cache(function, stamp)
        except (ImportError, AttributeError, TypeError):
            function.__qualname__ += f"_{stamp[:12]}"  # which names the plain cache's files
            loop = numba.njit(cache=True, **_OPTIONS)(function)
    load_or_compile = loop.compile

    def compile_in_turn(signature: Any) -> Any:
        with turn_at(loop):
            IN_USE[loop, signature] = None
            return load_or_compile(signature)

    loop.compile, loop.choices = compile_in_turn, None
    return loop


def specialised(define: Callable[..., Callable[..., Any]]) -> Callable[..., Callable[..., Any]]:
    """For a function that defines a loop, in which its arguments are constants."""

    @cache
    @wraps(define)
    def loop_for(*choices: Any) -> Callable[..., Any]:
        loop: Any = compiled(define(*choices))
        loop.choices = choices
        return loop

    return loop_for


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small part of compiled loops."""
    import numba

    options: dict[str, Any] = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
    return numba.njit(**options)(function)


@contextmanager
def turn_at(loop: Any, wait: bool = True) -> Iterator[bool]:
    """Keep other processes from a loop's cache: they would compile it again, and may mix up its files.

    Yields whether the turn was had. It is not where the cache cannot be written.
    """
    with _IN_TURN, ExitStack() as held:
        try:
            name = f"{loop.__module__}.{loop.__name__}.lock"
            lock = held.enter_context(Path(loop.stats.cache_path, name).open("ab"))
            fcntl.lockf(lock, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
            is_had = True
        except (OSError, TypeError):  # without a cache, its path is None
            is_had = False
        yield is_had


@cache
def _announce() -> None:
    log.info("compiling numerical code, which takes a while and is kept for later runs")


def _tuned_cache(function: Callable[..., Any], stamp: str) -> Any:
    """A cache that loads quickly and serves read-only installations.

    All of numba's private classes are looked up here, so that one that has moved raises at once.
    """
    from numba.core import caching
    from numba.core.runtime import rtsys

    def place(name: str) -> Any:  # numba 0.61 has the underscore
        return getattr(caching, f"{name}CacheLocator", None) or getattr(caching, f"_{name}CacheLocator")

    initialize, load = rtsys.initialize, caching.FunctionCache._load_overload

    class Shipped(place("InTree")):  # type: ignore[misc]
        """Code compiled into a read-only installation, which numba alone would pass over."""

        @classmethod
        def from_function(cls, function: Callable[..., Any], source: str) -> Any:
            locator = cls(function, source)
            index = f"{Path(source).stem}.{function.__qualname__}-*.nbi"
            return locator if any(Path(locator.get_cache_path()).glob(index)) else None

    class AtHome(place("UserWide")):  # type: ignore[misc]
        """For a user without a home, numba would make a folder named ~ wherever it was started."""

        @classmethod
        def from_function(cls, function: Callable[..., Any], source: str) -> Any:
            has_home = Path(cls(function, source).get_cache_path()).is_absolute()
            return super().from_function(function, source) if has_home else None

    class Places(caching.CompileResultCacheImpl):
        _locator_classes = [place("UserProvided"), place("InTree"), Shipped, AtHome]  # noqa: RUF012

    class Cache(caching.FunctionCache):
        _impl_class = Places

        def load_overload(self, signature: Any, context: Any) -> Any:
            # numba would first import all that it can compile, which costs a run 0.3 s and 30 MB.
            initialize(context)
            with suppress(OSError, EOFError, UnpicklingError):
                if code := load(self, signature, context):
                    return code
            _announce()
            while BEFORE_COMPILING:
                BEFORE_COMPILING.pop()()
            return None

        def save_overload(self, signature: Any, code: Any) -> None:
            log.debug("compiled %s", self._impl.filename_base)
            with suppress(OSError, EOFError, UnpicklingError):  # which only costs the next run time
                super().save_overload(signature, code)

    cache = Cache(function)
    cache._cache_file = caching.IndexDataCacheFile(cache.cache_path, cache._impl.filename_base, stamp)
    return cache


def _source_files(function: Any, found: set[str]) -> set[str]:
    """The function's file, and those of the compiled functions that it imports."""
    from numba.extending import is_jitted

    if function.__code__.co_filename not in found:
        found.add(function.__code__.co_filename)
        for value in list(function.__globals__.values()):
            if is_jitted(value):
                _source_files(value.py_func, found)
    return found
