"""Products built by hand, for the tests of what is written and read."""

from dataclasses import replace

import netCDF4
import numpy as np

from l3proc.checks import Check, Curve, judge
from l3proc.core.grid import Grid
from l3proc.core.period import Period
from l3proc.core.quantity import SALINITY
from l3proc.corrections.settings import Offsets
from l3proc.product import Product, Provenance
from l3proc.product.attributes import ROLES

CURVE = Curve("variogram", "lag (km)", "semivariance", [0, 100, 200], [0.1, np.nan, 0.3], [0.1, 0.2, 0.25])
CHECKS = (
    judge("noise", np.float32(1.25), "noise over its prior", (0.5, 2), (0.1, 9), (CURVE,)),
    judge("coverage", 0.4, "the share mapped", (0.8, None), (None, None)),
    Check("imprint", "skipped", None, {}, "the tracks' imprint", "too few tracks"),
)


def made_offsets(groups, knots):
    value = np.linspace(-0.1, 0.1, groups * knots).reshape(groups, knots)
    beams = np.arange(1, groups + 1, dtype="i1")
    return Offsets(beams, np.ones(groups, "i1"), np.linspace(-60, 60, knots), value, np.int64(99))


def made_product(grid=None, seed=0, **changes):
    grid = grid or Grid.regular(10)
    random = np.random.default_rng(seed)
    missing = random.random(grid.shape) < 0.2
    plain = [suffix for suffix in ROLES if not suffix.startswith(("_calibration", "_offset"))]
    fields = {suffix: np.where(missing, np.nan, random.uniform(0.1, 1, grid.shape)) for suffix in plain}
    for suffix in ("", "_bin"):
        fields[suffix] += 34
    for suffix in ("_count", "_days", "_bin_count"):
        fields[suffix] = random.integers(1, 100_000, grid.shape) * ~missing
    fields["_flag"] = np.where(missing, 2, random.choice([0, 4, 8, 12], grid.shape)).astype("u1")
    provenance = Provenance("grid: {resolution: 10}\n", "abc123", ["a.h5", "b.h5"], {"c.h5": "truncated"})
    product = Product(
        period=Period.month("2015-05"),
        grid=grid,
        quantity=SALINITY,
        source="aquarius",
        method="local linear fit",
        fields=fields,
        samples=9000,
        rejected={"land": np.int64(750), "spike": 250},
        warnings=(),
        checks=CHECKS,
        offsets=made_offsets(3, 5),
        provenance=provenance,
    )
    return replace(product, **changes)


def complaints(path, standard):
    """The checker's failed results, as (priority, section, message)."""
    from compliance_checker.suite import CheckSuite  # slow to import

    suite = CheckSuite()
    suite.load_all_available_checkers()
    with netCDF4.Dataset(path) as dataset:
        results, crashes = suite.run_all(dataset, [standard])[standard]
    assert results and not crashes

    def failures(result):
        if result.value[0] < result.value[1]:
            yield from ((result.weight, result.name, message) for message in result.msgs)
            for child in result.children:
                yield from failures(child)

    # The checker knows no CF after 1.11, though under that name it asks for 1.12's `leap_seconds`.
    found = [failure for result in results for failure in failures(result)]
    return [each for each in found if not each[2].endswith('attribute does not contain "CF-1.11"')]
