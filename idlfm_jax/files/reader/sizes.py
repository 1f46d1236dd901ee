"""How much one file may hold, so that a mistake does not exhaust memory."""

MAX_BYTES = 2**30
MAX_COLUMNS = 10_000
MAX_CELLS = 200_000_000


def check_bytes(size: int, remedy: str = "Split it into several files.") -> None:
    if size > MAX_BYTES:
        raise ValueError(f"it holds more than {MAX_BYTES:,} bytes once unpacked. {remedy}")


def check_shape(rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise ValueError(
            f"{rows:,} rows of {columns:,} columns pass the limit of {MAX_COLUMNS:,} columns "
            f"or {MAX_CELLS:,} cells. Split the file."
        )
