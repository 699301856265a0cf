"""The `qc` section of the config."""

from typing import Any, Self

from pydantic import Field, model_validator

from l3proc.core.settings import Section


class Limits(Section):
    warn_below: float | None = Field(None, description="Warn when the value is lower.")
    warn_above: float | None = Field(None, description="Warn when the value is higher.")
    fail_below: float | None = Field(None, description="Reject the product when the value is lower.")
    fail_above: float | None = Field(None, description="Reject the product when the value is higher.")

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        for lowest, highest in ((self.warn_below, self.warn_above), (self.fail_below, self.fail_above)):
            if lowest is not None and highest is not None and lowest > highest:
                raise ValueError("a lower limit must not be above its upper limit")
        return self


def _limits(description: str, **limits: float) -> Any:
    return Field(Limits.model_validate(limits), description=description)


class QcSettings(Section):
    required_rms: float | None = Field(
        None,
        gt=0,
        description="The accuracy requirement; if not given, 0.2 for a month of salinity.",
    )
    residual_variance: Limits = _limits(
        "The residuals' variance over the noise prior's.", warn_below=0.2, warn_above=4, fail_above=8
    )
    along_track_covariance: Limits = _limits(
        "The residuals' covariance along track over the prior's.", warn_above=4, fail_above=10
    )
    daily_offset: Limits = _limits(
        "The worst day's offset from the other days over the samples' own noise.",
        warn_above=2,
        fail_above=4,
    )
    signal_variance: Limits = _limits(
        "The variance of the map's anomalies over the signal prior's.",
        warn_below=0.15,
        warn_above=10,
        fail_below=0.03,
    )
    signal_variogram: Limits = _limits(
        "The map's variogram over the signal prior's.", warn_below=0.15, warn_above=10, fail_below=0.03
    )
    coverage: Limits = _limits("The share of the unmasked area that is mapped.", warn_below=0.7)
    time_coverage: Limits = _limits("The share of the period that lies near a sample's time.", warn_below=0.8)
    held_out: Limits = _limits(
        "The share of withheld data inside the 95 % interval of its prediction, whose covariances and "
        "corrections have seen those data.",
        warn_below=0.85,
    )
    noise_decorrelation: Limits = _limits(
        "The decorrelation scale of mapped white noise over the bandwidth.", warn_below=0.6, warn_above=1.4
    )
    track_imprint: Limits = _limits(
        "The share of the map's finest detail that follows the tracks.", warn_above=0.5
    )
    rms_error: Limits = _limits("The estimated RMS error over the requirement.", warn_above=1)
    reference: Limits = _limits(
        "The misfit to withheld platforms after calibration over that before.", warn_above=1.05
    )

    @model_validator(mode="before")
    @classmethod
    def _keeps_other_limits(cls, given: Any) -> Any:
        """Setting one limit of a check leaves its others at their defaults."""
        if not isinstance(given, dict):
            return given
        merged = dict(given)
        for name, field in cls.model_fields.items():
            if isinstance(field.default, Limits) and isinstance(given.get(name), dict):
                merged[name] = field.default.model_dump() | given[name]
        return merged
