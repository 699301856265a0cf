"""What can be found wrong with a run before any period is made."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from glob import has_magic
from pathlib import Path

from l3proc.core.errors import NoDataError, UsageError
from l3proc.core.period import Period
from l3proc.core.swath import Quantity
from l3proc.core.workers import WorkerPool
from l3proc.core.yamlfile import load_yaml
from l3proc.pipeline.catalogue import ALWAYS, Inventory
from l3proc.pipeline.config.model import Config
from l3proc.pipeline.graph import Graph
from l3proc.pipeline.memory import require_memory
from l3proc.uncertainty.priors import PriorValues, priors_for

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
