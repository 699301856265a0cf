"""What a product can be validated against: observations at points, or a gridded field."""

from pathlib import Path

from l3proc.core.quantity import Quantity
from l3proc.readers.containers.archives import unpack
from l3proc.readers.containers.opening import holds_dataset, open_dataset
from l3proc.readers.errors import naming
from l3proc.readers.formats import read_granule
from l3proc.readers.granule import Granule, make_granule
from l3proc.readers.references import profiles
from l3proc.readers.references.fields import GriddedMap, gridded_variables, maps_in
from l3proc.readers.settings import InputSettings, ScreeningSettings


def read_reference(
    path: Path, input: InputSettings, screening: ScreeningSettings, like: Quantity | None = None
) -> Granule | list[GriddedMap]:
    """Observations keep their spikes, since a point in the sea has no footprint to smooth it."""
    screening = screening.model_copy(update={"spikes": False})
    with naming(path):
        content = unpack(path)
        if holds_dataset(content):
            with open_dataset(content) as file:
                if gridded_variables(file):
                    return maps_in(file, path, input.variable, like)
                if profiles.holds_profiles(file, input.variable):
                    return make_granule(path, "profiles", profiles.read(file, input.variable), screening)
    return read_granule(path, input, screening)
