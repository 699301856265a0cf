"""The base of each layer's section of the config, and the value types that sections share."""

import re
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _without_km(value: Any) -> Any:
    return re.sub(r"(?i)\s*km\s*$", "", value) if isinstance(value, str) else value


AnyCase = BeforeValidator(_lower_case)
Km = Annotated[float, BeforeValidator(_without_km)]
# A path in a config file starts at that file's folder.
ConfigPath = Annotated[Path, "path"]
