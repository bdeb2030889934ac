"""Sizes past which input is refused: far above real use, and checked before the work starts."""

MAX_CHANNELS = 1024
MIN_RATE_HZ = 80.0  # the rhythms in use reach 35 Hz
MAX_RATE_HZ = 50_000.0
MAX_DURATION_S = 24 * 3600.0
MAX_VALUES = 1_000_000_000  # samples × channels of one recording: 8 GB in memory
MAX_CLASSES = 32
MAX_MODEL_BYTES = 512 * 2**20  # unpacked
