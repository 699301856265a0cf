"""What rests on predictions: a new sample's error, withheld data, the best bandwidth, and the kernels."""

from typing import TYPE_CHECKING

import numpy as np

from l3proc.core.grid import Grid
from l3proc.core.sphere import RADIUS_KM, unit_vectors
from l3proc.estimation.budget import predict
from l3proc.estimation.domain import Domain
from l3proc.estimation.methods import Method, Problem, map_field, method_for
from l3proc.estimation.model import ErrorModel
from l3proc.estimation.settings import MAX_BANDWIDTH_KM
from l3proc.numerics.points import Nodes
from l3proc.numerics.statistics import box_of
from l3proc.numerics.weights import Members, Weights, expanded, members
from l3proc.samples.blocks import PatchWeights
from l3proc.samples.segments import segment_km

if TYPE_CHECKING:
    from scipy import sparse

_LIKE_SEGMENTS = 16  # nearest a new sample, whose noise it is taken to have
# The search for a bandwidth trades its fineness against time.
_TRIAL_NODES = 600
_TRIAL_STEP = 1.25  # from one bandwidth to the next
_PAST_THE_BEST = 1.05  # times the least mean error, at which the search ends


def sample_variance(model: ErrorModel, nodes: Nodes) -> np.ndarray:
    """Of the error of a new, uncorrected sample at each node, if it is like the samples nearest to it."""
    from scipy.spatial import KDTree

    segments, places = model.observed.segments, unit_vectors(nodes.lon, nodes.lat)
    ranks = range(1, min(_LIKE_SEGMENTS, len(segments)) + 1)
    _, near = KDTree(segments.vectors, balanced_tree=False).query(places, ranks)
    noisiness = segments.count[near].sum(axis=1) / segments.weight[near].sum(axis=1)
    # White noise above the level of the second differences is in truth shared by a segment's samples.
    in_segment = len(model.observed.swath) / len(model.finest.segments)
    white, track = model.covariance.noise_at(nodes.lon, nodes.lat)
    shared = track * model.shared_level[near].mean(axis=1, dtype=float) ** 2
    level = model.covariance.white[box_of(nodes.lon, nodes.lat)]
    white = np.minimum(white, level + (white - level) / in_segment)
    return white * noisiness + shared + np.mean(model.corrections.subtracted[near].astype(float) ** 2, axis=1)


def withheld_misses(
    model: ErrorModel, grid: Grid, methods: list[Method], kept: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Map only the segments in the mask `kept`, and predict those whose indices are `targets`.

    Returns the misses, and the standard errors that they should have, each (method, target). A systematic
    error is on both sides, and so is left out.
    """
    observed, segments = model.observed, model.observed.segments
    rest = model.of(*observed.select(kept))
    side_km = np.sqrt(6 * (segments.spread_km2[targets] + model.footprint_km2[targets]))
    nodes = Nodes(
        segments.lon[targets],
        segments.lat[targets],
        np.column_stack([side_km, side_km]),
        observed.days[targets],
    )
    white, track = model.covariance.noise_at(nodes.lon, nodes.lat)
    noise = white / segments.weight[targets] + track * model.shared_level[targets].astype(float) ** 2
    misses, errors = [], []
    for method in methods:
        fit, budget = predict(rest, grid, nodes, method)
        misses.append(fit.value - segments.value[targets])
        errors.append(np.sqrt(budget.noise + budget.smoothing + noise))
    return np.array(misses), np.array(errors)


def with_bandwidth(model: ErrorModel, domain: Domain, method: Method) -> tuple[ErrorModel, Method]:
    """For `bandwidth_km: auto`, the local fit's bandwidth with the least typical error; and segments to suit.

    A node that a bandwidth leaves empty counts with the largest error that any other gives it.
    """
    if method.settings.bandwidth_km != "auto":
        return model, method

    def tried(km: float, **settings: str) -> tuple[ErrorModel, Method]:
        update = {"bandwidth_km": float(f"{km:.3g}"), **settings}
        changed = method.settings.model_copy(update=update)
        chosen = method_for(changed, method.first_guess, method.bandwidth_km, method.region)
        return model.of(model.observed.recut(segment_km(km))), chosen

    from scipy.spatial import KDTree

    # Cells that are further from the data than the default reaches do not count.
    centres, nodes = model.finest.segments.centres, domain.nodes
    nodes = nodes[np.random.default_rng(0).permutation(len(nodes))[: 20 * _TRIAL_NODES]]
    away = KDTree(unit_vectors(centres.lon, centres.lat)).query(unit_vectors(nodes.lon, nodes.lat))[0]
    nodes = nodes[
        np.flatnonzero(away * RADIUS_KM <= max(method.settings.width_km, away.min() * RADIUS_KM))[
            :_TRIAL_NODES
        ]
    ]
    widths, variances = [], []
    for km in 2 * model.covariance.segment_km * _TRIAL_STEP ** np.arange(40):
        trial, local = tried(min(km, MAX_BANDWIDTH_KM), method="local")
        widths.append(local.settings.width_km)
        variances.append(predict(trial, domain.grid, nodes, local)[1].error ** 2)
        filled = np.where(np.isnan(variances), np.fmax.reduce(variances), variances)
        cost = (
            np.nansum(np.sqrt(filled), axis=1)
            + np.isnan(variances).sum(axis=1) * np.nan_to_num(np.sqrt(filled)).mean()
        )
        if km >= MAX_BANDWIDTH_KM or (
            np.isfinite(variances[-1]).any() and cost[-1] > _PAST_THE_BEST * cost.min()
        ):
            break
    return tried(widths[np.argmin(cost)])


def sample_weights(model: ErrorModel, grid: Grid, nodes: Nodes, method: Method) -> "sparse.csr_array":
    """(node, sample): the equivalent kernels. The row of a node without a value is empty."""
    from scipy import sparse

    handed_over: list[Weights | PatchWeights] = []
    map_field(Problem.of(model), grid, nodes, method, handed_over.append)
    shape, entries = (
        (len(nodes), len(model.observed.swath)),
        [(np.empty(0), np.empty(0, int), np.empty(0, int))],
    )
    of_segments = None
    for rows in handed_over:
        observed = model.observed
        if isinstance(rows, PatchWeights):
            assert rows.tree is not None
            observed, rows = rows.tree.observed, rows.tree.on_segments(rows)
        elif rows.on == "cells":
            rows = expanded(rows, model.cell_members)
        else:
            entries.append((rows.weight, np.repeat(rows.nodes, np.diff(rows.start)), rows.index))
            continue
        segments = observed.segments
        of_segments = of_segments or Members(
            *members(segments.of_sample, len(segments)), observed.weight, segments.weight
        )
        rows = expanded(rows, of_segments)
        entries.append((rows.weight, np.repeat(rows.nodes, np.diff(rows.start)), rows.index))
    weight, row, column = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((weight, (row, column)), shape)
