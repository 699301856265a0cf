"""All that programs may rely on, a fact to a line. Run as a script, it prints them, to pin a release."""

import dataclasses
import inspect
import json
import tempfile
import typing
from pathlib import Path
from types import FunctionType, MethodType

import click
import netCDF4

import l3proc
from l3proc.cli import main
from l3proc.core.settings import settings_of
from l3proc.pipeline.config import Config

RELEASES = {name: Path(__file__).parent / name for name in ("1.0.0", "1.1.0")}
CONFIG = RELEASES["1.0.0"] / "l3proc.yaml"


def python_facts():
    result = typing.get_type_hints(l3proc.run)["return"]
    month = typing.get_args(typing.get_type_hints(result)["months"])[0]
    for name in l3proc.__all__:
        thing = getattr(l3proc, name)
        yield f"python {name}: exists"
        if inspect.isfunction(thing) or (inspect.isclass(thing) and not issubclass(thing, Exception)):
            yield from _arguments(name, thing)
        if inspect.isclass(thing):
            yield from _members(name, thing)
    yield from _members("run()", result)
    yield from _members("run().months", month)
    yield from (f"python Grid.{name}: exists" for name in vars(l3proc.Grid.regular(10)) if name[0] != "_")


def _members(owner, kind):
    own = {name for base in kind.__mro__ if base.__module__.startswith("l3proc") for name in vars(base)}
    own |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(name for name in own if name[0] != "_" or name == "__len__"):
        yield f"python {owner}.{name}: exists"
        if isinstance(member := getattr(kind, name, None), FunctionType | MethodType):
            yield from _arguments(f"{owner}.{name}", member)


def _arguments(owner, function):
    subject = f"python {owner}:"
    yield f"{subject} can be called"
    arguments = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(arguments, 1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{subject} takes any {each.kind.description} arguments"
            continue
        if each.kind != each.POSITIONAL_ONLY:
            yield f"{subject} takes {each.name} by name"
        if each.kind != each.KEYWORD_ONLY:
            yield f"{subject} takes {each.name} in place {place}"
        if each.default is each.empty:
            yield f"{subject} requires {each.name}"


def command_facts(command=main, name="l3proc"):
    context, subject = click.Context(command, **command.context_settings), f"command {name}:"
    yield f"{subject} exists"
    places = [each for each in command.params if isinstance(each, click.Argument)]
    for each in command.get_params(context):
        flags = [f"argument {places.index(each) + 1}"] if each in places else each.opts + each.secondary_opts
        if each.required:
            yield f"{subject} requires {flags[0]}"
        for flag in flags:
            values = 0 if getattr(each, "is_flag", False) else 1 if each.nargs == -1 else each.nargs
            yield f"{subject} takes {flag}, with {values} values"
            if each.multiple or each.nargs == -1:
                yield f"{subject} takes {flag} repeatedly"
            yield from (f"{subject} {flag} may be {choice}" for choice in getattr(each.type, "choices", ()))
    if isinstance(command, click.Group):
        for part in command.list_commands(context):
            yield from command_facts(command.get_command(context, part), f"{name} {part}")


def config_facts():
    for key, setting in settings_of(Config).items():
        yield f"config {key}: exists"
        yield from (f"config {key}: may be {choice}" for choice in setting.choices)
        if setting.is_optional:
            yield f"config {key}: may be null"
        if setting.field.is_required():
            yield f"config {key.rpartition('.')[0]}: requires {key}"


def product_facts():
    """Of new products. `oi` has a variable of its own."""
    for method in ("local", "oi"):
        with tempfile.TemporaryDirectory() as folder:
            overrides = {"mapping.method": method, "output.directory": folder, "output.report": False}
            result = l3proc.run(CONFIG, overrides=overrides)
            summary = result.as_json()
            yield from (f"product summary: has {key}" for key in summary)
            yield from (f"product summary: has months.{key}" for key in summary["months"][0])
            yield from layout(result.months[0].files[0])


def layout(path):
    """Of a product and the checks beside it: no fact depends on a mapped value."""
    yield f"product file: is named {path.name}"
    with netCDF4.Dataset(path) as dataset:
        yield from (f"product file: has the attribute {name}" for name in dataset.ncattrs())
        for name, variable in dataset.variables.items():
            subject, attributes = f"product variable {name}:", variable.__dict__
            yield f"{subject} is {variable.dtype} on ({', '.join(variable.dimensions)})"
            yield from (f"{subject} has the attribute {key}" for key in attributes)
            for key in ("units", "standard_name"):
                if key in attributes:
                    yield f"{subject} has the {key} {attributes[key]}"
            flags = zip(
                attributes.get("flag_masks", ()), attributes.get("flag_meanings", "").split(), strict=True
            )
            yield from (f"{subject} {mask} means {meaning}" for mask, meaning in flags)
        for name, group in dataset.groups.items():
            yield from (f"product group {name}: has {column}" for column in group.variables)
    record = json.loads(path.with_suffix(".qc.json").read_bytes())
    yield from (f"product checks: have {key}" for key in record)
    for check in record["checks"]:
        yield f"product checks: include {check['name']}"
        yield from (f"product checks: have checks.{key}" for key in check)


FACTS = {"python": python_facts, "command": command_facts, "config": config_facts, "product": product_facts}


def pinned(release, kind):
    lines = (RELEASES[release] / "interface.txt").read_text("utf-8").splitlines()
    return {line for line in lines if line.startswith(f"{kind} ")}


def breaks(before, now):
    """Facts that no longer hold, and new demands of things that already existed."""
    subjects = {fact.partition(":")[0] for fact in before}
    lost = [f"lost: {fact}" for fact in before - now if ": requires " not in fact]
    demands = [f"new: {fact}" for fact in now - before if fact.partition(": requires ")[0] in subjects]
    return sorted(lost + demands)


if __name__ == "__main__":
    print("\n".join(dict.fromkeys(fact for facts in FACTS.values() for fact in facts())))
