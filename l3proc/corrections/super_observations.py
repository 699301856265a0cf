"""Differences averaged in cells of space and time, so that neither a crowd nor an outlier dominates."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import scipy  # its parts load on first use, so a run without a reference does not wait for them

from l3proc.core.sphere import RADIUS_KM, unit_vectors, wrap_longitude
from l3proc.numerics.lattice import Lattice
from l3proc.numerics.statistics import OUTLYING, group_medians, robust_std

_CELL_KM = 200.0  # under the field's shortest length, so that averaging blurs little
_NEIGHBOURS = 16  # visits that each one is compared with; tuned on the calibrated rows of `make score`


@dataclass(frozen=True)
class Differences:
    """Flat arrays of one length. All must be finite, and the variances positive."""

    lon: np.ndarray
    lat: np.ndarray
    value: np.ndarray
    variance: np.ndarray  # of its own error; a common factor is learned
    group: np.ndarray  # equal labels share an error, as one float's values do
    days: np.ndarray  # since 1970

    def __len__(self) -> int:
        return self.value.size

    def select(self, which: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))


@dataclass(frozen=True)
class SuperObservations:
    """One entry for each cell and slot of time that holds differences."""

    place: np.ndarray  # (entry, 3), in km from the Earth's centre
    lag_days: np.ndarray  # from the middle of the period; 0 within it
    value: np.ndarray
    variance: np.ndarray  # of the part of its error that no other entry shares
    shares: "scipy.sparse.csr_array"  # (entry, group): each group's weight in the value
    group_excess: np.ndarray  # (group,): the variance added to an outlying group's shared error

    def __len__(self) -> int:
        return self.value.size

    def shared(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(row, row) covariances of the groups' errors: S Sᵀ for a variance of 1, and S diag(excess) Sᵀ."""
        starts, counts = self.shares.indptr[rows], np.diff(self.shares.indptr)[rows]  # slicing is far slower
        entries = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        groups, column = np.unique(self.shares.indices[entries], return_inverse=True)
        shares = np.zeros((rows.size, groups.size))
        shares[np.repeat(np.arange(rows.size), counts), column] = self.shares.data[entries]
        return shares @ shares.T, shares * self.group_excess[groups] @ shares.T


def super_observations(differences: Differences, period: tuple[float, float]) -> SuperObservations:
    """Inverse-variance means. Slots are as long as the period, and one of them is the period."""
    start, end = period
    lag_days = differences.days - (start + end) / 2
    lag_days[np.abs(lag_days) <= (end - start) / 2] = 0
    slot = np.rint(lag_days / (end - start)).astype(np.int64)
    lattice = Lattice(_CELL_KM)
    cell = lattice.cells_of(wrap_longitude(differences.lon), differences.lat.astype(float))
    cell, group = _numbered(slot * len(lattice) + cell), _numbered(differences.group)
    place = RADIUS_KM * unit_vectors(differences.lon, differences.lat)

    variance, group_excess = _screened(differences, place, group, _numbered(cell * (group.max() + 1) + group))
    weight = 1 / (variance + group_excess[group])
    share = weight / np.bincount(cell, weight)[cell]
    return SuperObservations(
        np.column_stack([np.bincount(cell, share * axis) for axis in place.T]),
        np.bincount(cell, share * lag_days),
        np.bincount(cell, share * differences.value),
        np.bincount(cell, share**2 * variance),
        scipy.sparse.csr_array((share, (cell, group))),
        group_excess,
    )


def _screened(
    differences: Differences, place: np.ndarray, group: np.ndarray, visit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A buddy check: the (difference,) variances, and the (group,) excess variances of outlying groups.

    A visit is one group's values in one cell and slot. With m a value less the median of other groups' visits
    nearby, its variance is raised until m is no outlier. A group's excess is what its median m² has
    beyond the outliers' limit.
    """
    first = np.unique(visit, return_index=True)[1]
    typical = group_medians(visit, differences.value)
    expected = _buddies_median(place[first], typical, group[first])
    miss = differences.value - expected[visit]
    # Stated variances may leave much out, such as the sea's change within a monthly map.
    inflation = max(robust_std((miss / np.sqrt(differences.variance))[first]) ** 2, 1)
    group_miss = group_medians(group[first], typical - expected)
    group_excess = np.maximum(group_miss**2 - OUTLYING**2 * robust_std(group_miss) ** 2, 0)
    return np.maximum(differences.variance, miss**2 / (inflation * OUTLYING**2)), group_excess


def _buddies_median(place: np.ndarray, value: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Of the nearest visits to each of (visit, 3) places, where the median group stands in for its own."""
    _, near = scipy.spatial.KDTree(place).query(place, np.arange(1, min(_NEIGHBOURS, value.size) + 1))
    overall = np.median(group_medians(group, value))
    return np.median(np.where(group[near] == group[:, None], overall, value[near]), axis=1)


def _numbered(labels: np.ndarray) -> np.ndarray:
    return np.unique(labels, return_inverse=True)[1]
