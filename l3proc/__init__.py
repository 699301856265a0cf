"""Level 3 maps, with honest errors, from Level 2 satellite swaths."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from l3proc.core import VERSION as __version__

if TYPE_CHECKING:
    from l3proc.analysis.kinematics import triangle_gradient, triangle_kinematics
    from l3proc.core.errors import L3procError
    from l3proc.core.grid import Grid
    from l3proc.estimation.arrays import bin_average, local_fit
    from l3proc.pipeline.mapper import Mapper
    from l3proc.pipeline.runner import run
    from l3proc.readers.collection import read
    from l3proc.samples.swath import Swath

# Loaded on first use, so that `l3proc --help` does not wait for numpy and numba.
_HOMES = {
    "Grid": "core.grid",
    "L3procError": "core.errors",
    "Mapper": "pipeline.mapper",
    "Swath": "samples.swath",
    "bin_average": "estimation.arrays",
    "local_fit": "estimation.arrays",
    "read": "readers.collection",
    "run": "pipeline.runner",
    "triangle_gradient": "analysis.kinematics",
    "triangle_kinematics": "analysis.kinematics",
}

__all__ = [
    "Grid",
    "L3procError",
    "Mapper",
    "Swath",
    "__version__",
    "bin_average",
    "local_fit",
    "read",
    "run",
    "triangle_gradient",
    "triangle_kinematics",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'l3proc' has no attribute {name!r}")
    return getattr(import_module(f"l3proc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
