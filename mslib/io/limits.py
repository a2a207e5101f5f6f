"""What a file may ask of a reader. Each limit is well above real use, and keeps a broken file from filling memory."""

MAX_ARRAY_LENGTH = 1 << 25  # points in one spectrum; the longest FT-ICR profiles have half as many
MAX_ELEMENT_BYTES = 384 << 20  # XML of one spectrum, or of a file's header
MAX_XML_DEPTH = 100
MAX_TABLE_BYTES = 2 << 30  # a table is read whole; this is its size once inflated
MAX_INFLATION = 500  # inflated over stored size; real files stay under 100
INFLATION_GRACE = 32 << 20  # bytes that any file may inflate to, whatever the ratio
