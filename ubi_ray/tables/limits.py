"""Limits on the size of an input, and on how much of it is read at once.

The limits on size are far above real use. They turn a hang into a quick refusal.
"""

COLUMNS = 2000  # in one table
BATCH_CELLS = 1 << 21  # rows times columns, in one batch of Parquet or of an in-memory table
LINE_BYTES = 1 << 20  # in one line of a text file
CATEGORIES = 20_000  # distinct labels in one column
PERIODS = 400  # from a table's first period to its last, counting any empty ones
GZIP_RATIO = 300  # unpacked size over packed size, of a gzipped file or a member of a zip file
GZIP_FREE_BYTES = 1 << 24  # the unpacked size up to which any ratio is allowed
WORKBOOK_BYTES = 1 << 31  # the unpacked size of an xlsx file
UNPACKS_TOO_FAR = (
    f"unpacks to over {GZIP_RATIO} times its size, which no real table does. "
    "If it is one, unpack it first."
)
