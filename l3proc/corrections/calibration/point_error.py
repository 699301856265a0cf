"""What floats and ships see of the sea, and the satellite does not.

A point differs from the map by the map's error, and by the sea's variation within the cell and the period.
The learned covariance knows only the variation that the samples resolve. The rest shows in the misfits.
"""

import numpy as np

from l3proc.core.field import Field
from l3proc.core.regional import BOXES, blur, box_of, box_sums
from l3proc.core.sphere import RADIUS_KM
from l3proc.corrections.calibration.matchups import InSitu, thinned
from l3proc.corrections.calibration.pooling import OUTLYING, Differences
from l3proc.mapping.segments import days_of

# The kernel's standard deviation. Not tuned: from 300 to 1,000 km, the share of real floats inside the
# interval changes by two points.
_KERNEL_KM = 500.0
# The misfits that a broader estimate counts as. Derived: a value at the limit weighs as this many usual
# ones, so with fewer, a lone bad value would quickly raise its own limit.
_PRIOR_COUNT = OUTLYING**2
_STEPS = 10  # in a rough sea, each multiplies the variance by up to 9


def misfits_of(in_situ: InSitu, value: Field, variance: Field) -> Differences:
    """The map less each value that lies in a mapped cell, with the variance that is expected there."""
    points = thinned(in_situ)
    misfit, expected = value.nearest(points.lon, points.lat), variance.nearest(points.lon, points.lat)
    misfits = Differences(
        points.lon, points.lat, misfit - points.value, expected, points.platform, days_of(points.time)
    )
    return misfits.select(np.isfinite(misfit + expected))


def unresolved_variance(misfits: Differences) -> Field:
    """The variance u that misfits r have beyond their expected variances v, on `BOXES`.

    With a Gaussian kernel w of peak 1, and the excess x = min(r², 9 (v + u)) - v of each of n misfits,

        u = max((Σ w x + 9 ū) / (Σ w + 9), 0),    ū = Σ x / (n + 9).

    Iterating from u = 0 makes this a winsorised variance: it resists bad values, and follows a rough sea.
    """
    box = box_of(misfits.lon, misfits.lat)
    boxes_in_kernel = 2 * np.pi * (_KERNEL_KM / RADIUS_KM) ** 2 / BOXES.area()

    def near(values: np.ndarray | None = None) -> np.ndarray:
        return blur(BOXES, boxes_in_kernel * box_sums(box, values), _KERNEL_KM)

    count, unresolved = near(), np.zeros(BOXES.shape)
    for _ in range(_STEPS):
        limit = OUTLYING**2 * (misfits.variance + unresolved.take(box))
        excess = np.minimum(misfits.value**2, limit) - misfits.variance
        overall = excess.sum() / (excess.size + _PRIOR_COUNT)
        unresolved = np.maximum((near(excess) + _PRIOR_COUNT * overall) / (count + _PRIOR_COUNT), 0)
    return Field(BOXES, unresolved)
