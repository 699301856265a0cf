"""The `l3proc` command. Each command's module imports the heavy layers only when it runs."""

import click

from l3proc.core.version import VERSION


@click.group()
@click.version_option(VERSION, prog_name="l3proc")
def main() -> None:
    """Make monthly Level 3 maps from Level 2 satellite swaths."""
