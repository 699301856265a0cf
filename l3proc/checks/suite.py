"""Run every check, and hold each to its limits."""

from collections.abc import Callable
from functools import partial

from threadpoolctl import threadpool_limits

from l3proc.checks import Check, Measure, TooLittleData, judge, noise, signal
from l3proc.checks.held_out import held_out
from l3proc.checks.noise import residuals_of
from l3proc.checks.requirements import coverage, noise_decorrelation, rms_error, time_coverage, track_imprint
from l3proc.checks.settings import Limits, QcSettings
from l3proc.checks.signal import anomaly_of
from l3proc.core.grid import Field
from l3proc.core.threads import in_threads
from l3proc.estimation.budget import Mapped
from l3proc.estimation.model import ErrorModel

SALINITY_REQUIREMENT = 0.2  # for a month; a shorter period's grows as the root of its shortness
SEVERITY = ("skipped", "pass", "warn", "fail")


def run_checks(
    model: ErrorModel, mapped: Mapped, settings: QcSettings, climatology: Field | None = None
) -> list[Check]:
    """If missions were merged, each one's noise is held to its own priors, and the worst result stands."""
    domain, method, value, budget = mapped.domain, mapped.method, mapped.fit.value, mapped.budget
    bandwidth_km = method.settings.width_km
    anomaly = anomaly_of(value, budget, domain, model, climatology)
    days, required = model.period[1] - model.period[0], settings.required_rms
    if model.observed.swath.quantity.is_salinity:
        required = required or SALINITY_REQUIREMENT * max(28 / max(days, 1), 1) ** 0.5
    measures: dict[str, Callable[[], Measure]] = {
        "signal_variance": lambda: signal.signal_variance(anomaly, model.priors),
        "signal_variogram": lambda: signal.signal_variogram(anomaly, model.priors),
        "coverage": lambda: coverage(domain, value, days),
        "time_coverage": lambda: time_coverage(model),
        "held_out": lambda: held_out(model, domain, method),
        "noise_decorrelation": lambda: noise_decorrelation(domain, budget.sums, bandwidth_km),
        "track_imprint": lambda: track_imprint(domain, value, budget.sums),
        "rms_error": lambda: rms_error(domain, budget.error, required),
    }

    def of_noise() -> list[Check]:
        by_check = zip(*(_noise_checks(each, settings) for each in model.merged or [model]), strict=True)
        return [max(results, key=lambda check: SEVERITY.index(check.status)) for results in by_check]

    def of_map() -> list[Check]:
        return [checked(name, measure, getattr(settings, name)) for name, measure in measures.items()]

    with threadpool_limits(1, "blas"):  # throughout, or one thread would change it under the other
        return [check for checks in in_threads(lambda some: some(), (of_noise, of_map)) for check in checks]


def _noise_checks(model: ErrorModel, settings: QcSettings) -> list[Check]:
    residuals = residuals_of(model)
    measures = (noise.residual_variance, noise.along_track_covariance, noise.daily_offset)
    return [
        checked(each.__name__, partial(each, model, residuals), getattr(settings, each.__name__))
        for each in measures
    ]


def checked(name: str, measure: Callable[[], Measure], limits: Limits) -> Check:
    description = str(QcSettings.model_fields[name].description)
    meaning = description[0].lower() + description[1:].rstrip(".")
    warn, fail = (limits.warn_below, limits.warn_above), (limits.fail_below, limits.fail_above)
    try:
        value, curves = measure()
    except TooLittleData as why:
        return Check(name, "skipped", None, {"warn": warn, "fail": fail}, meaning, str(why))
    return judge(name, float(value), meaning, warn, fail, curves)
