"""The config described from its schema: as a commented file, and as the manual's tables.

`python -m l3proc.pipeline.config.reference PAGE` rewrites the page from its `## Keys` heading on.
"""

import sys
import textwrap
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel

from l3proc.checks.settings import Limits
from l3proc.core.settings import Setting, settings_of, values_of
from l3proc.pipeline.config import Config

HEADING = "## Keys\n"

_ALWAYS_SET = ("format_version", "input.paths", "output.directory")


def commented_config(config: Config, folder: Path) -> str:
    """A file for `folder`, in which the keys at their defaults are commented out."""
    lines = ["# l3proc config. To change a default, remove the # before its key. Paths start at this file."]
    for key, setting, value, default in _rows(config):
        *sections, name = key.split(".")
        indent = "  " * len(sections)
        lines += [] if sections else [""]
        about = setting.field.description or ""
        lines += textwrap.wrap(about, 110, initial_indent=f"{indent}## ", subsequent_indent=f"{indent}## ")
        if _is_heading(setting):
            lines.append(f"{indent}{name}:")
        else:
            off = "" if value != default or key in _ALWAYS_SET else "# "
            lines.append(f"{indent}{off}{name}: {_written(value, folder, default)}")
    return "\n".join(lines) + "\n"


def key_tables() -> str:
    lines = [HEADING]
    head = "| key | default | allowed | meaning |\n|---|---|---|---|"
    for key, setting, value, _ in _rows(Config()):
        about = setting.field.description or ""
        if not _is_heading(setting):
            allowed = "limits" if setting.section else setting.allowed
            default = "" if value is None else f"`{_written(value, Path())}`"
            lines += [head] if len(lines) == 1 else []
            lines.append(f"| `{key}` | {default} | {allowed} | {about} |")
        elif "." not in key:
            lines.append(f"\n### `{key}`\n\n{about}\n\n{head}")
    return "\n".join(lines) + "\n"


def _rows(config: Config) -> list[tuple[str, Setting, Any, Any]]:
    """Each key with its value and its default. A check's four limits make one row."""
    settings = settings_of(Config)
    values, defaults = _with_limits(config), _with_limits(Config())
    return [
        (key, setting, values.get(key), defaults.get(key))
        for key, setting in settings.items()
        if "." not in key or settings[key.rpartition(".")[0]].section is not Limits
    ]


def _with_limits(config: Config) -> dict[str, Any]:
    return values_of(config) | {f"qc.{name}": value for name, value in config.qc}


def _is_heading(setting: Setting) -> bool:
    return setting.section not in (None, Limits)


def _written(value: Any, folder: Path, default: Any = None) -> str:
    def plain(item: Any) -> Any:
        if isinstance(item, Path):
            return str(item.relative_to(folder) if item.is_relative_to(folder) else item)
        if isinstance(item, BaseModel):
            lifted = {name for name, _ in item if getattr(default, name, None) is not None}
            return {name: plain(part) for name, part in item if part not in (None, ()) or name in lifted}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        return int(item) if isinstance(item, float) and item.is_integer() else item

    return yaml.safe_dump(
        [plain(value)], default_flow_style=True, sort_keys=False, allow_unicode=True, width=1e9
    )[1:-2]


if __name__ == "__main__":
    page = Path(sys.argv[1])
    page.write_text(page.read_text("utf-8").partition(HEADING)[0] + key_tables(), "utf-8")
