"""Sizes past which input is refused. Each is well above anything real."""

MAX_DECOMPRESSED_BYTES = 1 << 30
MAX_GRANULE_SAMPLES = 20_000_000
MAX_GRID_CELLS = 30_000_000
MAX_YAML_BYTES = 1 << 20
MAX_YAML_DEPTH = 20
