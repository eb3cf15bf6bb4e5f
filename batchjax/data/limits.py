"""The largest inputs that batchjax accepts. Each is checked before the memory is allocated."""

from batchjax.errors import InputError

MAX_FILE_BYTES = 500_000_000  # also the unpacked size of a workbook
MAX_TABLE_CELLS = 100_000_000  # rows x columns of a table; groups x occasions^2 of batch data
MAX_SHEET_CELLS = 20_000_000  # rows x columns of a worksheet, which take far more memory each
MAX_BATCH_OCCASIONS = 5_000
MAX_HISTORY_OCCASIONS = 20_000
MAX_HISTORY_CELLS = 2_000_000_000  # histories x occasions, at one byte each
MAX_STRATA = 1_000  # of a run
MAX_GROUPS = 1_000
MAX_COUNT = 10**12  # a sum over MAX_BATCH_OCCASIONS of them is still exact in float64
MAX_PARAMETERS = 5_000


def check_limit(size: float, limit: int, what: str, source: str | None = None) -> None:
    """Refuse a ``size`` above ``limit``. ``what`` names the things counted."""
    if size > limit:
        prefix = f"{source}: " if source else ""
        raise InputError(f"{prefix}{size:,.0f} {what} are more than the limit of {limit:,}.")


def check_batch_size(groups: int, occasions: int, source: str | None = None) -> None:
    check_limit(occasions, MAX_BATCH_OCCASIONS, "occasions", source)
    check_limit(groups, MAX_GROUPS, "groups", source)
    cells = "counts (groups x occasions x occasions)"
    check_limit(groups * occasions**2, MAX_TABLE_CELLS, cells, source)


def check_history_size(rows: int, occasions: int, source: str | None = None) -> None:
    check_limit(occasions, MAX_HISTORY_OCCASIONS, "occasions", source)
    check_limit(rows * occasions, MAX_HISTORY_CELLS, "cells (histories x occasions)", source)


def check_mark_size(marks: int, occasions: int, source: str | None = None) -> None:
    check_limit(occasions, MAX_BATCH_OCCASIONS, "occasions", source)
    check_limit(marks * occasions, MAX_TABLE_CELLS, "counts (groups x marks x occasions)", source)
