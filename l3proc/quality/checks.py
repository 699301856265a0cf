"""Run every check on a month's map."""

from collections.abc import Callable

from l3proc.core.field import Field
from l3proc.quality import map_checks, noise_checks, signal_checks
from l3proc.quality.anomaly import anomaly_of
from l3proc.quality.mapped import Domain, Mapped
from l3proc.quality.model import MonthModel
from l3proc.quality.settings import Limits, QcSettings
from l3proc.quality.verdict import Check, Measure, TooLittleData, judge

SALINITY_REQUIREMENT = 0.2


def run_checks(
    model: MonthModel,
    domain: Domain,
    mapped: Mapped,
    bandwidth_km: float,
    settings: QcSettings,
    climatology: Field | None = None,
) -> list[Check]:
    anomaly = anomaly_of(mapped, domain, model.priors, climatology)
    value, error = mapped.fit.value, mapped.budget.error
    required = settings.required_rms or (SALINITY_REQUIREMENT if model.swath.quantity.is_salinity else None)
    measures: dict[str, Callable[[], Measure]] = {
        "residual_variance": lambda: noise_checks.residual_variance(model),
        "along_track_covariance": lambda: noise_checks.along_track_covariance(model),
        "daily_offset": lambda: noise_checks.daily_offset(model),
        "signal_variance": lambda: signal_checks.signal_variance(anomaly, model.priors),
        "signal_variogram": lambda: signal_checks.signal_variogram(anomaly, model.priors),
        "coverage": lambda: map_checks.coverage(domain, value),
        "noise_decorrelation": lambda: map_checks.noise_decorrelation(domain, mapped.sums, bandwidth_km),
        "track_imprint": lambda: map_checks.track_imprint(domain, value, mapped.sums),
        "rms_error": lambda: map_checks.rms_error(domain, error, required),
    }
    return [_check(name, measure, getattr(settings, name)) for name, measure in measures.items()]


def _check(name: str, measure: Callable[[], Measure], limits: Limits) -> Check:
    description = str(QcSettings.model_fields[name].description)
    meaning = description[0].lower() + description[1:].rstrip(".")
    warn, fail = (limits.warn_below, limits.warn_above), (limits.fail_below, limits.fail_above)
    try:
        value, curves = measure()
    except TooLittleData as why:
        return Check(name, "skipped", None, {"warn": warn, "fail": fail}, meaning, str(why))
    return judge(name, float(value), meaning, warn, fail, curves)
