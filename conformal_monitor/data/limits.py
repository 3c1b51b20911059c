"""Limits on input, far above real use. Past one, the input is refused at once."""

MOST_WINDOWS = 100_000
MOST_SEGMENT_VALUES = 200
MOST_RULE_IDS = 500
MOST_LABEL_SPELLINGS = 5_000
MOST_UNKNOWN_LABELS = 20  # that a window names; the rest are counted together
MOST_REFERENCE_ROWS = 50_000_000
MOST_SPARK_SAMPLE_ROWS = 1_000_000
LONGEST_LINE = 16 * 2**20

# A compressed file may unpack to either of these, whichever is more.
UNPACKED_BYTES = 2**28
UNPACKED_RATIO = 200

WHOLE_FILE_BYTES = 2**30  # workbooks and JSON arrays cannot be read in pieces
