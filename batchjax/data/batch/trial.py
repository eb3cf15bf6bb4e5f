"""A trial of mark loss: how many marks of each age were checked, and how many were still there."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from batchjax.data.tables.cells import NUMBER
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.records import Records, first_full_row, header_with, listing_headings
from batchjax.data.tables.roles import give_roles
from batchjax.data.tables.sources import read_table

_COLUMNS = ("age", "checked", "retained")


def read_trial(source: Any, columns: Any = None, **options: Any) -> dict[str, list[float]]:
    """From a path, a frame or a dict of columns. The options are those of ``read_batch``."""
    reading = Reading(columns=dict(columns or {}), **options)
    table = read_table(source, reading)
    if isinstance(source, Mapping):
        reading.name = "the retention table"
    with listing_headings(table, "retention.age=HEADING"):
        table = give_roles(table, _COLUMNS)
        start = header_with(table, _COLUMNS[1:])
        records = Records.below(table, first_full_row(table) if start is None else start)
        age, checked, retained = (records.need((name,)) for name in _COLUMNS)
    for column in (age, checked, retained):
        column.refuse(column.kinds < NUMBER, "every row needs a number here, but this is {}.")
    ages = age.numbers()
    age.refuse(~((ages > 0) & np.isfinite(ages)), "the age {} must be a time above 0.")
    retained.refuse(retained.counts() > checked.counts(), "{} retained are more than were checked.")
    if not retained.counts().any():
        raise reading.error("no mark was retained, so none could have been recaptured.")
    values = (ages, checked.counts(), retained.counts())
    return {name: each[:, 0].tolist() for name, each in zip(_COLUMNS, values, strict=True)}
