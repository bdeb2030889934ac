"""Limits on the size of input, and on threads."""

# Larger input is refused before the work starts. These are far above real use.
MAX_CHANNELS = 1024
MIN_RATE_HZ = 80.0  # the rhythms in use reach 35 Hz
MAX_RATE_HZ = 50_000.0
MAX_DURATION_S = 24 * 3600.0
MAX_VALUES = 1_000_000_000  # samples × channels of one recording: 8 GB in memory
MAX_CLASSES = 32
MAX_MODEL_BYTES = 512 * 2**20  # unpacked

# The matrices are small: BLAS threads would only spin, and delay the hop.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
