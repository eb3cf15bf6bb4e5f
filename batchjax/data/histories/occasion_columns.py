"""Which columns of a table of histories are the occasions."""

from collections import Counter

import numpy as np

from batchjax.data.histories.history_rows import Coding, flags
from batchjax.data.tables import cells, dates
from batchjax.data.tables.cells import NUMBER
from batchjax.data.tables.occasions import figures, stem
from batchjax.data.tables.records import Records
from batchjax.data.tables.table import Table
from batchjax.data.wording import listed, quoted

# Traits that are often coded 0 or 1, and so would pass for an occasion.
_TRAITS = ("sex", "male", "female", "age", "adult", "juvenile", "treatment", "treated", "site")
_PARTS_OF_A_YEAR = (
    "spring",
    "summer",
    "autumn",
    "fall",
    "winter",
    "wet",
    "dry",
    "morning",
    "evening",
    "am",
    "pm",
)


def has_occasion_columns(table: Table) -> bool:
    """Whether a header and its rows have several numbered columns of 0 and 1."""
    body = table.take(slice(1, None))
    coded = ~np.isnan(flags(body))
    binary = (coded | (body.kinds < NUMBER)).all(axis=0) & coded.any(axis=0)
    return sum(bool(figures(table.text(0, c))) for c in np.flatnonzero(binary).tolist()) > 1


def occasion_columns(records: Records, coding: Coding) -> list[int]:
    """The columns of 0 and 1 that are occasions, and any that their headings put among them."""
    body, names = records.body, records.names
    free = [c for c in range(body.width) if c not in records.used]
    if body.reading.run:
        return [c for c in range(body.width) if body.columns[c] in body.reading.run]
    filled = (body.kinds >= NUMBER).sum(axis=0)
    losses = are_losses(body, coding) & [bool(coding.loss or figures(name)) for name in names]
    coded = (~np.isnan(flags(body)) | losses).sum(axis=0)
    # A column stays an occasion in spite of a slip, so that the slip is reported.
    rising = (np.diff(body.take(slice(9)).values, axis=0) > 0).all(axis=0)
    slip = (filled - coded == 1) & (coded > 1) & ~rising
    binary = [c for c in free if coded[c] >= 0.8 * filled[c] or slip[c]]
    if not len(records.header):
        # A slip must not turn an occasion into something else: only the two ends are in doubt.
        inner = range(binary[0], binary[-1] + 1) if binary else range(0)
        return [c for c in inner if c != inner[-1] or not are_frequencies(body.column(c))]
    binary = [c for c in binary if names[c] and cells.key(names[c]) not in _TRAITS]
    family = {c: "date" if dates.is_date(names[c]) else stem(names[c]) for c in free}
    numbered = [c for c in binary if figures(names[c])]
    if len(numbered) < 2:
        inner = range(binary[0], binary[-1] + 1) if binary else range(0)
        chosen = [c for c in free if c in inner and cells.key(names[c]) not in _TRAITS]
        body.reading.note(f"Took these columns as occasions: {listed(names[c] for c in chosen)}.")
        return chosen
    sizes = Counter(family[c] for c in numbered)
    main = [name for name, size in sizes.items() if size > 1]
    # Beside c1, c2, c3, a lone treatment2 is a trait. Beside may1, may2, jun1, jun2, jul1 is not.
    families = main if len(main) == 1 and sizes[main[0]] > 2 else list(sizes)
    members = {x: [c for c in free if figures(names[c]) and family[c] == x] for x in families}
    chosen = _among_families(records, members)
    if others := [names[c] for c in binary if c not in chosen and filled[c]]:
        body.reading.note(f"Read {listed(map(quoted, others))} as covariates, not as occasions.")
    return chosen


def are_frequencies(column: Table) -> bool:
    values = column.values
    return bool(((values > 1) | (values < 0)).sum() > 1)


def are_losses(table: Table, coding: Coding) -> np.ndarray:
    """Which cells hold the code of a loss on capture. By default that is -1."""
    kind, number = cells.classify(coding.loss or "-1")
    if kind == NUMBER:
        return table.values == number
    code = str(coding.loss).casefold()
    return np.array([text.casefold() == code for text in table.words.texts])[table.codes]


def _among_families(records: Records, families: dict[str, list[int]]) -> list[int]:
    """All their columns, unless they run in parallel, as visit1, visit2 and adult1, adult2 do."""
    names, reading = records.names, records.body.reading
    numbers = [{figures(names[c]) for c in columns} for columns in families.values()]
    parallel = sum(len(own & others) > 1 for own in numbers for others in numbers) > len(numbers)
    if not parallel or all(map(_is_a_time, families)):
        return sorted(c for columns in families.values() for c in columns)
    # Every animal in a table of histories was caught at some time.
    caught = {
        x: (flags(records.body.take(columns=c)) == 1).any(axis=1) for x, c in families.items()
    }
    whole = [name for name in families if caught[name].all()]
    runs = {x: quoted(f"{names[c[0]]}:{names[c[-1]]}") for x, c in families.items()}
    if len(whole) != 1:
        first = names[min(map(min, families.values()))].rstrip("0123456789")
        raise reading.error(
            f"the columns {' and '.join(runs.values())} could each be the occasions. Say which "
            f"are, as in --columns {quoted(f'occasions={first}*')} or occasions=FIRST:LAST."
        )
    reading.note(
        f"The occasions are {runs[whole[0]]}, since only they have a capture in every row "
        "(--columns changes this)."
    )
    return families[whole[0]]


def _is_a_time(family: str) -> bool:
    """Whether the stem is of periods that follow each other: a month, a season or a letter."""
    return len(family) == 1 or family in _PARTS_OF_A_YEAR or dates.is_date(f"{family} 2000")
