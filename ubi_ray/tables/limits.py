"""The largest input we read. Each is far above real use, and turns a hang into a quick refusal."""

COLUMNS = 2000
BATCH_CELLS = 1 << 21  # read at once
LINE_BYTES = 1 << 20
CATEGORIES = 20_000  # distinct labels in one column
PERIODS = 400  # from a history's first to its last
GZIP_RATIO = 300  # unpacked over packed size, once past GZIP_FREE_BYTES
GZIP_FREE_BYTES = 1 << 24
WORKBOOK_BYTES = 1 << 31  # unpacked
UNPACKS_TOO_FAR = (
    f"unpacks to over {GZIP_RATIO} times its size, which no real table does. "
    "If it is one, unpack it first."
)
