"""How much a file may hold or claim. The limits on nodes and links are in `graph.edges`."""

from netqdsg.errors import InputError, shareable_error

MOST_TABLE_BYTES = 4 * 2**30
MOST_TEXT_BYTES = 512 * 2**20
MOST_COLUMNS = 100_000
MOST_SPARSE_COLUMNS = 5_000_000
MOST_CELLS = 500_000_000
MOST_NESTING = 64
# Real tables shrink 3 to 50 times. Small files may swell freely, since they cost nothing.
MOST_SWELLING = 200
FREE_SWELLING_BYTES = 64 * 2**20


def most_unpacked(packed_bytes: int, most_bytes: int) -> int:
    return min(most_bytes, max(FREE_SWELLING_BYTES, MOST_SWELLING * packed_bytes))


def check_table_size(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise shareable_error(
            f"The table has {columns:,} columns, past the limit of {MOST_COLUMNS:,}: "
            "use fewer, or the LIBSVM format if it is sparse."
        )
    if rows * columns > MOST_CELLS:
        raise shareable_error(
            f"The table has {rows:,} rows of {columns:,} columns, past the limit of "
            f"{MOST_CELLS:,} cells: use a part of it."
        )


def too_deep() -> InputError:
    return InputError(f"The file nests deeper than the limit of {MOST_NESTING} levels: flatten it.")
