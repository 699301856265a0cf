"""Files in, samples out. Each format has a module; `formats` chooses among them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from l3proc.readers.collection import read_swath
    from l3proc.readers.formats import read_granule
    from l3proc.readers.granule import Granule

# Loaded on first use, so that a run with nothing to do does not wait for them.
_HOMES = {"Granule": "granule", "read_granule": "formats", "read_swath": "collection"}

__all__ = ["Granule", "read_granule", "read_swath"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
