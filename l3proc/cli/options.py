"""What several commands share: arguments and options, each a decorator, and the reading of their input."""

import math
import re
from collections.abc import Callable
from glob import has_magic
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from l3proc.core.paths import Url, is_url, require_local

if TYPE_CHECKING:
    from l3proc.pipeline.config import Config
    from l3proc.samples.swath import Swath

config_argument = click.argument(
    "config_path", metavar="[CONFIG]", required=False, type=click.Path(path_type=Path, readable=False)
)
input_option = click.option(
    "-i",
    "--input",
    "inputs",
    multiple=True,
    metavar="PATH",
    help="Granules, folders, globs, URLs or earthdata:SHORT_NAME; may be repeated.",
)
output_option = click.option(
    "-o", "--output", metavar="DIR", help="Folder for the products.  [default: out, beside the config]"
)
set_option = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override a config key; may be repeated."
)
period_option = click.option(
    "--period", metavar="LENGTH", help="month, season, year, days such as 7d, or all.  [default: month]"
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")

one_month_option = click.option(
    "--month", metavar="YYYY-MM", help="Only this month's samples.  [default: all]"
)


class FiniteRange(click.FloatRange):
    """NaN fails no comparison, so click's own range lets it through."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a finite number.", param, ctx)


class NewFile(click.Path):
    """A file to be written."""

    def __init__(self) -> None:
        super().__init__(dir_okay=False, path_type=Path)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        require_local(value)
        return super().convert(value, param, ctx)


class FileOrUrl(click.Path):
    """A file to be read. A URL gives its local copy."""

    def __init__(self) -> None:
        super().__init__(path_type=Path, readable=False)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if not is_url(value):
            return super().convert(value, param, ctx)
        from l3proc.readers.remote.copies import Copies

        return Copies().of_one(Url.parse(value))


def result_option(
    default: str, help: str = "The netCDF file; the picture goes beside it."
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "-o",
        "--output",
        type=NewFile(),
        default=default,
        show_default=True,
        help=help,
    )


def read_samples(config: "Config", month: str | None, variable: str | None = None) -> "Swath":
    """The screened samples of the config's input, or of another variable in the same files."""
    from l3proc.core.errors import NoDataError, UsageError
    from l3proc.core.period import Period
    from l3proc.readers.collection import read_swath

    wanted = Period.month(month) if month else None
    if not config.input.paths:
        raise UsageError("there is no input: name granules with -i, or input.paths in a config file")
    source = config.reading.model_copy(update={"variable": variable}) if variable else config.reading
    swath = read_swath(source.paths, source, config.screening, wanted)
    swath = swath.select(wanted.holds(swath.time)) if wanted else swath
    if not len(swath):
        raise NoDataError(f"the granules hold no usable samples{f' of {wanted}' if wanted else ''}")
    return swath


def spread_inputs(words: list[str]) -> list[str]:
    """The command line with an `-i` before each input, since the shell turns `-i dir/*.nc` into many words.

    A config may follow the inputs, and stays as it is.
    """
    from l3proc.readers.discover import is_searched

    spread: list[str] = []
    at = 0
    while at < len(words) and words[at] != "--":
        word, at = words[at], at + 1
        if word in ("-i", "--input") and at < len(words):
            inputs, at = [words[at]], at + 1
        elif joined := re.fullmatch(r"(?s)(?:-i|--input=)(.+)", word):
            inputs = [joined[1]]
        else:
            spread.append(word)
            continue
        while at < len(words) and not re.match("-.", words[at]):
            inputs.append(words[at])
            at += 1
        config = [inputs.pop()] if len(inputs) > 1 and _is_config(inputs[-1]) else []
        # Checksums and notes are left out, as they are from the same glob in quotes.
        wanted = [each for each in inputs if len(inputs) == 1 or is_searched(each)] or inputs
        spread += [*(part for each in wanted for part in ("-i", each)), *config]
    return spread + words[at:]


def _is_config(word: str) -> bool:
    """A YAML file, a product, a pipe, or the file that `init` is to write."""
    path = Path(word)
    if is_url(word) or path.is_dir():
        return False
    if not path.is_file():
        return not has_magic(word)
    if path.suffix.lower() in (".yaml", ".yml"):
        return True
    with path.open("rb") as file:
        start = file.read(1 << 16)
    if start.startswith((b"\x89HDF", b"CDF")):
        from l3proc.product.reading import is_product

        return is_product(path)
    from l3proc.pipeline.config import Config

    start = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff")  # as Windows saves text
    keys = "|".join(Config.model_fields).encode()
    return re.search(rb"""(?m)(^|\r)[{ ]*["']?(%b)(\.[\w.]+)?["']? *:(\s|\{)""" % keys, start) is not None
