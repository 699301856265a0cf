"""One file for each mission, which says all there is to say of it. Its name is the `input.format`.

Each defines `TITLE`; `SIGNATURE`, the variables by which its files are known; `PRIORS` for its salinity;
and `read(file, name, settings)`, whose `RawArrays.version` ranks the files of one orbit.
"""

from importlib import import_module
from pkgutil import iter_modules
from types import ModuleType

MISSIONS = tuple(module.name for module in iter_modules(__path__))


def mission_reader(name: str) -> ModuleType:
    return import_module(f"{__name__}.{name}")
