"""A period's record: what it took, what came of it, and what it gives to other periods.

The product has the last word. A record that is lost or contradicted is rebuilt from the files.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter, ValidationError

from l3proc.core.errors import NewerFormatError, ReadError
from l3proc.core.files import checksum, digest, read_state, report_damage, write_state
from l3proc.pipeline.outcome import State

if TYPE_CHECKING:
    from l3proc.product.reading import StoredProduct

# The kinds of input besides granules and settings. Products store these names, so they never change.
REFERENCE, GUESS, MATCHUPS, OFFSET = "reference values", "first guess", "matchups", "offset"


def matchups_of(format: str) -> str:
    return f"{MATCHUPS} of {format}"


def offset_of(format: str, level: str) -> str:
    return f"{OFFSET} of {format} against {level}"


def kind_of(name: str) -> str:
    return name.partition(" of ")[0]


@dataclass(frozen=True)
class Record:
    stem: str  # the name of the period's files, without their endings
    state: State  # published, rejected or no_data
    fingerprint: str  # as its files state it
    granules: list[str]  # their digests; empty where rebuilt from a product that has none
    settings: dict[str, Any] | None  # None where the record was rebuilt from the product
    # The fingerprint as this release works it out. Empty for the work of 1.0.0 and 1.1.0, until it is found
    # to be up to date.
    key: str = ""
    taken: dict[str, dict[str, str]] = field(default_factory=dict)  # name of an input: period: digest
    gives: dict[str, str] = field(default_factory=dict)  # as `outputs_of` has it
    reference: dict[str, Any] = field(default_factory=dict)  # as `Reference.summary` has it
    reason: str = ""
    verdict: str | None = None
    warnings: list[str] = field(default_factory=list)  # about the input
    sizes: dict[str, int] = field(default_factory=dict)  # of each file, under its ending
    checksums: dict[str, str] = field(default_factory=dict)
    stamps: dict[str, list[int]] = field(default_factory=dict)  # when the files were last known to be whole
    damaged: list[str] = field(default_factory=list)  # the endings of those that are not

    def write(self, path: Path) -> None:
        write_state(path, [vars(self)])

    @classmethod
    def read(cls, path: Path) -> "Record | None":
        stored = next(read_state(path), None)
        try:
            return _record_type().validate_python(stored) if stored else None
        except ValidationError:
            report_damage(path)
            return None


@cache
def _record_type() -> TypeAdapter[Record]:
    return TypeAdapter(Record)


def outputs_of(product: "StoredProduct") -> dict[str, str]:
    """A digest of each thing that another period may take; empty for an offset that it did not measure."""

    def of_map(name: str | None) -> str:
        return digest(product.field(name).values.tobytes())

    outputs = {GUESS: of_map(None)}
    for format, columns in product.matchups().items():
        outputs[matchups_of(format)] = digest(b"".join(column.tobytes() for column in columns.values()))
    for mission in product.missions:
        format, content = mission["format"], None
        if mission["offset_from"] == str(product.period):
            content = [of_map(f"offset_{format}"), of_map(f"offset_{format}_error"), mission["drift"]]
        outputs[offset_of(format, mission["level"])] = digest(content) if content else ""
    return outputs


def examined(files: Mapping[str, Path], record: Record | None, published: bool) -> Record:
    """The record of these files, given under their endings, with those that are `damaged`."""
    sizes = {ending: path.stat().st_size for ending, path in files.items()}
    checksums = {ending: checksum(path) for ending, path in files.items()}
    known, is_whole = record.checksums if record else {}, True
    is_altered = known.get(".nc") != checksums[".nc"]
    if not record or not record.gives or is_altered:
        found, is_whole = _record_in(files[".nc"], published)
        if record and found.fingerprint in (record.fingerprint, ""):
            # A tool that adds an attribute changes the size, which damage in place does not.
            is_whole &= not (is_altered and ".nc" in known and record.sizes.get(".nc") == sizes[".nc"])
            record = replace(record, taken=record.taken or found.taken, gives=found.gives or record.gives)
        else:
            record = found

    def is_sound(ending: str) -> bool:
        if ending == ".nc":
            return is_whole
        if ending in known and not is_altered:
            return known[ending] == checksums[ending]
        return _is_whole(files[ending], record)

    damaged = [ending for ending in files if not is_sound(ending)] if record.fingerprint else [".nc"]
    return replace(record, sizes=sizes, checksums=checksums, damaged=damaged)


def _record_in(path: Path, published: bool) -> tuple[Record, bool]:
    """What a product says of itself, with no fingerprint if it cannot; and whether all of it can be read."""
    from l3proc.product.reading import read_product

    record = Record(path.stem, "published" if published else "rejected", "", [], settings=None)
    try:
        product = read_product(path)
        provenance = product.provenance
        borrowed = {  # all that release 1.1.0 says of what it took from other periods
            offset_of(each["format"], each["level"]): {each["offset_from"]: ""}
            for each in product.missions
            if each["offset_from"] not in (None, str(product.period))
        }
        record = replace(
            record,
            fingerprint=provenance.fingerprint,
            granules=sorted(provenance.headers.get("digest", ())),
            key="" if provenance.inputs is None else provenance.fingerprint,
            taken=provenance.inputs or borrowed,
            reference={name: value for name, value in provenance.reference.items() if name != "positions"},
            reason="" if published else "it failed quality control",
            verdict=product.verdict,
        )
        for name in product.variables:
            product.field(name)
        return replace(record, gives=outputs_of(product)), True
    except NewerFormatError:  # a later release's work is not ours to replace
        raise
    except ReadError:
        return record, False


def _is_whole(companion: Path, record: Record) -> bool:
    """By its form alone, where no checksum is known."""
    from PIL import Image

    from l3proc.product.qc import read_qc

    if companion.suffix == ".html":
        page = companion.read_bytes()
        return page.rstrip().endswith(b"</html>") and b"\0" not in page
    try:
        if companion.suffix == ".json":
            return read_qc(companion).get("fingerprint") == record.fingerprint
        with Image.open(companion, formats=["PNG"]) as picture:
            picture.verify()
    except (ReadError, OSError, SyntaxError, ValueError):
        return False
    return True
