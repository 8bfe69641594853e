"""Fixed limits, all far above real use. `docs/operators/operations.md` lists them."""

MAX_ARMS = 32
MAX_METRICS = 64
MAX_SEGMENTS = 8
MAX_SEGMENT_VALUES = 100
MAX_BUCKET_EDGES = 1_000
MAX_LOOKS = 1_000
MAX_NAME_LENGTH = 128
MAX_SPEC_BYTES = 1 << 17  # of the text that devices get
MAX_DEVICES = 100_000_000  # in one experiment
MAX_NEIGHBOURS = 1_000
MAX_TRIALS = 2**30  # m, for one channel
MAX_MESSAGE_BYTES = 1 << 20
MAX_RELEASE_BYTES = 1 << 29  # of a message with all of an experiment's sums, or all its looks
MAX_CALLS_PER_BATCH = 256
MAX_TOKENS_PER_CALL = 10_000
MAX_HOLD_SECONDS = 40.0  # that a call may wait at the server for the next task
MAX_STEP_SECONDS = 90 * 86_400
MAX_WINDOW_SECONDS = 366 * 86_400
