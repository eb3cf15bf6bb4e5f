"""Workbooks: xlsx, xls and ods."""

import io
import zipfile
from typing import Any

from batchjax.data import cells
from batchjax.data.limits import MAX_FILE_BYTES, MAX_TABLE_CELLS, check_limit
from batchjax.data.table import Reading, Table
from batchjax.data.wording import listed, quoted

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_workbook(raw: bytes, reading: Reading) -> Table:
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
    sheet = book.get_sheet_by_index(0)
    reading.form = "workbook"
    rows = ([cells.spell(v) for v in row] for row in sheet.to_python(skip_empty_area=False))
    return Table.from_rows(enumerate(rows, 1), reading)
