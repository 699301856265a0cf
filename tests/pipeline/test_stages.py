"""The stages, one by one."""

from dataclasses import fields, is_dataclass

import numpy as np
from flights import MAY, noise_free, noisy

from l3proc.core.files import digest
from l3proc.corrections.matchups import InSitu
from l3proc.estimation.budget import bin_with_errors, map_with_errors
from l3proc.pipeline import stages
from l3proc.pipeline.ancillary import Ancillary
from l3proc.pipeline.config import load_config

SMALL = (-150, -130, -30, -10)


def numbers_in(thing):
    """A digest of every array that can be reached from it."""
    if isinstance(thing, np.ndarray):
        return digest(thing.tobytes())
    if is_dataclass(thing):
        return [numbers_in(getattr(thing, field.name)) for field in fields(thing)]
    return list(map(numbers_in, thing)) if isinstance(thing, list | tuple) else None


def test_no_stage_changes_its_arguments():
    def through(stage, *arguments):
        before = numbers_in(arguments)
        result = stage(*arguments)
        assert numbers_in(arguments) == before, stage.__name__
        return result

    swath = noisy(noise_free(SMALL))
    some = swath.select(slice(None, None, 200))
    platforms = (np.arange(len(some)) % 30).astype(str)
    floats = InSitu(some.lon.astype(float), some.lat.astype(float), some.time, platforms, some.value - 0.2)
    config = load_config({"grid": {"bounds": SMALL}, "calibration": {"reference": "floats.csv"}})
    domain, method = stages.domain_of(config.grid), stages.method_of(config)

    missions = [through(stages.correct, swath, config)]
    missions = through(stages.remove_biases, missions, MAY, config, Ancillary(floats))
    assert missions[0].calibration and missions[0].corrections.offsets
    model = through(stages.learn, missions, config, MAY.in_days)
    through(bin_with_errors, [swath], model, domain, "sample", MAY)
    mapped = through(map_with_errors, model, domain, method)
    points = through(stages.compare_with_points, model, mapped, MAY, floats)
    through(stages.check, missions, model, mapped, points, config, None)
