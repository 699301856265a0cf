"""What can be found wrong with a run before any period is made: its places, input, priors and memory."""

import logging
import os
import resource
from collections.abc import Sequence
from dataclasses import replace
from glob import has_magic
from pathlib import Path

from l3proc.core.errors import NoDataError, UsageError
from l3proc.core.period import Period
from l3proc.core.quantity import Quantity
from l3proc.core.spool import LARGEST_IN_MEMORY, scratch_folder
from l3proc.core.threads import limits, thread_count
from l3proc.core.workers import WorkerPool
from l3proc.core.yamlfile import load_yaml
from l3proc.pipeline.catalogue import ALWAYS, Inventory
from l3proc.pipeline.config import Config
from l3proc.pipeline.graph import Graph
from l3proc.samples.priors import PriorValues, priors_for

# Bytes, from the peaks of the local fit on two threads. benchmarks/scale.py shows how near they come.
_PROGRAM = 300e6
_PER_SAMPLE = 135
_LARGE_PERIOD, _PER_SPOOLED_SAMPLE, _SPOOLED = 550e6, 9, 60  # the last is what a sample takes on disk
_BAND, _BAND_PER_SAMPLE = 250e6, 15  # for each further thread, whichever is less
_PER_CELL, _PER_CELL_IN_REACH = 40, 480
_KM2_PER_SAMPLE, _EARTH_KM2, _SEA = 300, 510e6, 0.68  # a wide swath's sample; a track's reaches further

log = logging.getLogger(__name__)


def check_places(config: Config) -> None:
    """Before anything is created."""
    output = config.output.directory
    if not config.input.paths:
        raise UsageError("no input is named: give -i PATH, or input.paths in a config")
    local = [path for path in config.input.paths if isinstance(path, Path)]
    missing = [str(path) for path in local if not (path.exists() or has_magic(str(path)))]
    if missing:
        raise UsageError(f"no such file or folder: {', '.join(missing)}")
    if output.exists() and not output.is_dir():
        raise UsageError(f"{output} is a file, and the output must be a folder")
    if output.is_dir() and any(path.is_dir() and path.samefile(output) for path in local):
        raise UsageError(f"{output} is an input folder, and those are never written to: choose another")
    if config.mapping.method == "slepian":  # which may refuse the region
        check_fields(config)


def usable(inventory: Inventory, config: Config) -> Inventory:
    """Under the name that its products are to have."""
    for what, complaint in inventory.mixtures.items():
        if not (what == "format" and config.input.merge):
            raise UsageError(complaint)
    if inventory.name:
        if config.input.merge:
            inventory = replace(inventory, name=f"merged_{inventory.variable}"[:100])
        if inventory.foreign:
            log.info("%d files of another format are left out", len(inventory.foreign))
    elif inventory.awaited.paths:
        return inventory
    elif (
        causes := inventory.strays
        | inventory.undated
        | inventory.unreadable.within(ALWAYS)
        | inventory.foreign
    ):
        path, cause = next(iter(causes.items()))
        others = f" (and none of the {len(causes) - 1} other files can be used)" if len(causes) > 1 else ""
        raise NoDataError(f"{path}: {cause}{others}")
    else:
        log.warning("the input holds no granules")
    return inventory


def check_priors(config: Config, inventory: Inventory) -> None:
    """Read the priors file, and say which of its values the config overrides."""
    settings = config.priors
    if not (settings.file and inventory.variable):
        return
    priors_for(Quantity(inventory.variable, None, ""), {}, settings)
    fitted = load_yaml(settings.file)
    for key in PriorValues.model_fields:
        own, filed = getattr(settings, key), fitted.get(key)
        if own is not None and filed is not None and own != float(filed):
            log.warning(
                "priors.%s is %g in the config, which overrides the %s in %s: remove the key to use that",
                *(key, own, filed, settings.file),
            )


def check_memory(graph: Graph, due: Sequence[Period], pool: WorkerPool) -> None:
    """For the largest of the periods. A long granule counts by the part of its time that they use."""

    def samples(period: Period) -> float:
        start, end = graph[period].span
        return sum(
            each.samples * (min(each.end + 1, end) - max(each.start, start)) / (each.end + 1 - each.start)
            if each.end > each.start
            else each.samples
            for each in graph[period].headers
        )

    if not pool.scheduler:  # whose workers have memory of their own
        require_memory(
            graph.config, round(max(map(samples, due))), pool.limit(max(map(len, graph.waves(due))))
        )


def check_fields(config: Config) -> None:
    """Read the mask and the other gridded files that the settings name, as making a period would."""
    from l3proc.pipeline.stages import climatology_of, domain_of, method_of

    climatology_of(config)
    method_of(config).over(domain_of(config.grid))


def memory_needed(config: Config, samples: int, jobs: int = 1) -> float:
    """About the peak, in bytes, of each of `jobs` processes that make a period from so many samples."""
    grid = config.grid.grid()
    cells = grid.lat.size * grid.lon.size
    (west, east), (south, north) = grid.lon_edges[[0, -1]], grid.lat_edges[[0, -1]]
    area_km2 = _EARTH_KM2 * (east - west) / 360 * (north - south) / 180
    in_reach = min(samples * _KM2_PER_SAMPLE / area_km2, 1 if config.grid.mask == "none" else _SEA)
    no_disk = 4 * samples > LARGEST_IN_MEMORY and not scratch_folder()
    of_samples = min(
        samples * _PER_SAMPLE, _LARGE_PERIOD + samples * (_PER_SPOOLED_SAMPLE + no_disk * _SPOOLED)
    )
    of_threads = max(min(thread_count() // jobs, max(12, samples // 10**6)) - 2, 0) * min(
        _BAND, samples * _BAND_PER_SAMPLE
    )
    return _PROGRAM + of_samples + of_threads + cells * (_PER_CELL + in_reach * _PER_CELL_IN_REACH)


def memory_available(root: Path = Path("/")) -> float:
    """In bytes: `L3PROC_MEMORY_GB` if set, or else the least of the machine's and the container's."""
    if stated := os.environ.get("L3PROC_MEMORY_GB"):
        try:
            if (gigabytes := float(stated)) > 0:
                return gigabytes * 1e9
        except ValueError:
            pass
        raise UsageError(f"L3PROC_MEMORY_GB must be a number above 0, not {stated!r}")
    of_groups = limits("memory", ["memory.limit_in_bytes"], ["memory.max"], root)
    of_machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([of_machine, *(size for each in of_groups for size in each if size > 0)])


def require_memory(config: Config, samples: int, jobs: int = 1) -> None:
    """Raise a `UsageError` unless `jobs` periods of so many samples each can be made at once."""
    each, available = memory_needed(config, samples, jobs), memory_available()
    of_process = resource.getrlimit(resource.RLIMIT_AS)[0]
    if 0 < of_process < each and "L3PROC_MEMORY_GB" not in os.environ:
        needed, there_is = each, f"a process may use {of_process / 1e9:.2f} GB (ulimit -v)"
    elif jobs * each > available:
        needed, there_is = jobs * each, f"there are {available / 1e9:.2f} GB"
    else:
        return
    of_grid = each - memory_needed(config.model_copy(update={"grid": type(config.grid)()}), samples, jobs)
    remedies = {
        f"run with --jobs {int(available // each)}": each < needed and each <= available,
        "choose a coarser grid.resolution or smaller grid.bounds": of_grid > 0.1 * each,
        "map shorter periods": each - memory_needed(config, 0) > 0.1 * each,
        "use fewer L3PROC_THREADS": memory_needed(config, samples, thread_count()) < 0.9 * each,
        "give it more memory": True,
    }
    rows, columns = config.grid.grid().shape
    raise UsageError(
        f"mapping {samples:,} samples on {rows:,} by {columns:,} cells"
        f"{f' in each of {jobs} jobs' if needed > each else ''} needs about {needed / 1e9:.2f} GB of memory, "
        f"and {there_is}: {', or '.join(remedy for remedy, helps in remedies.items() if helps)}. "
        "To try anyway, set L3PROC_MEMORY_GB to more"
    )
