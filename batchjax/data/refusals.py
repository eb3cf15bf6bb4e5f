"""What a refusal adds: the workbook's other sheets, and a command that does read the file."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from batchjax.data.batch.layouts import batch_from
from batchjax.data.histories.layouts import histories_from
from batchjax.data.runs.layouts import run_from
from batchjax.data.single_mark.layouts import single_mark_from
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.table import Table
from batchjax.data.wording import listed, quoted
from batchjax.errors import InputError

Layouts = Callable[[Table | str, Reading], Any]

_READERS: dict[Layouts, str] = {
    batch_from: "It can be read as batch-mark counts, by 'batchjax fit'.",
    histories_from: "It can be read as capture histories, by 'batchjax open'.",
    run_from: "It can be read as the counts of a run, by 'batchjax petersen'.",
    single_mark_from: "It can be read as totals, by 'batchjax closed --layout totals'.",
}
_LARGEST_RETRY = 1_000_000  # cells or characters


@contextmanager
def explained(loaded: Table | str, reading: Reading, refusing: Layouts) -> Iterator[None]:
    """Add to the error of the reader ``refusing``."""
    try:
        yield
    except InputError as error:
        advice = [
            x for read, x in _READERS.items() if read != refusing and _reads(read, loaded, reading)
        ]
        if reading.other_sheets:
            others = listed(map(quoted, reading.other_sheets), 12)
            advice.append(f"The workbook also has {others}: choose a sheet with --sheet.")
        raise InputError(" ".join([str(error), *advice])) from None


def _reads(read: Layouts, loaded: Table | str, reading: Reading) -> bool:
    if (len(loaded) if isinstance(loaded, str) else loaded.codes.size) > _LARGEST_RETRY:
        return False
    reading = reading.afresh()
    try:
        read(loaded if isinstance(loaded, str) else replace(loaded, reading=reading), reading)
    except InputError:
        return False
    return True
