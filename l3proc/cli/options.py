"""Arguments and options that several commands share, each a decorator."""

from pathlib import Path

import click

config_argument = click.argument(
    "config_path", metavar="[CONFIG]", required=False, type=click.Path(path_type=Path, readable=False)
)
input_option = click.option(
    "-i",
    "--input",
    "inputs",
    multiple=True,
    metavar="PATH",
    help="A granule, folder or glob; may be repeated.",
)
output_option = click.option(
    "-o", "--output", metavar="DIR", help="Folder for the products.  [default: out, beside the config]"
)
set_option = click.option(
    "--set", "overrides", multiple=True, metavar="KEY=VALUE", help="Override a config key; may be repeated."
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
