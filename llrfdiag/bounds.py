"""Sizes past which a file is refused. Each is far above real use."""

MAX_CAVITIES = 1000
MAX_NESTING = 16
MAX_SETTINGS_BYTES = 2_000_000
MAX_YAML_VALUES = 200_000
MAX_LINE_CHARACTERS = 100_000
# For a line that is a whole waveform.
MAX_ROW_CHARACTERS = 50_000_000
# For a variable that its format lets us read only whole.
MAX_UNSTREAMED_BYTES = 1_000_000_000
