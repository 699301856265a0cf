"""The scores of one map or set of predictions, and how they are printed."""

from dataclasses import dataclass, field

import numpy as np
from scipy.stats import norm

HEADING = (
    "| data | method | RMS | over the peer's | CRPS | inside | seconds | remarks |\n"
    "|---|---|--:|--:|--:|--:|--:|---|"
)


@dataclass(frozen=True)
class Row:
    data: str
    method: str
    rms: float
    ratio: float  # of the RMS to the peer's
    crps: float
    inside: float  # the share within 1.96 standard errors
    seconds: float
    remarks: str = ""
    reached: float = 1.0  # the share of places that have a prediction
    over_bins: float = np.nan  # of a map: its RMS over the bin average's
    inside_by_zone: dict = field(default_factory=dict)

    @classmethod
    def of(cls, data, method, miss, error, peer_miss, seconds, weight=None):
        """Of flat arrays. Places without a prediction are left out of the peer's score too."""
        known = np.isfinite(miss)
        weight = np.ones(miss.size) if weight is None else weight

        def mean(values):
            return float(np.average(values[known], weights=weight[known]))

        rms, inside = mean(miss**2) ** 0.5, mean(np.abs(miss) <= 1.96 * error)
        remarks = "" if known.mean() > 0.995 else f"{1 - known.mean():.0%} out of reach"
        ratio = rms / mean(peer_miss**2) ** 0.5
        return cls(data, method, rms, ratio, mean(crps(miss, error)), inside, seconds, remarks, known.mean())

    @classmethod
    def mean(cls, data, rows):
        """Of several folds or draws, with the range of their ratios and shares."""
        scores = np.array([(row.rms, row.ratio, row.crps, row.inside) for row in rows])
        low, high = scores.min(axis=0), scores.max(axis=0)
        remarks = f"{len(rows)} parts: {low[1]:.2f} to {high[1]:.2f}, {low[3]:.0%} to {high[3]:.0%} inside"
        seconds, reached = sum(row.seconds for row in rows), min(row.reached for row in rows)
        return cls(data, rows[0].method, *scores.mean(axis=0), seconds, remarks, reached)

    def __str__(self):
        scores = f"{self.rms:.4g} | {self.ratio:.3f} | {self.crps:.4g} | {100 * self.inside:.1f} %"
        return f"| {self.data} | {self.method} | {scores} | {self.seconds:.1f} | {self.remarks} |"


def crps(miss, error):
    """The continuous ranked probability score of a normal forecast, in the values' units. Less is better."""
    z = miss / error
    return error * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi))
