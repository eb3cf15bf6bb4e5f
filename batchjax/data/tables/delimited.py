"""Text files: their encoding, their delimiter and their rows."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, takewhile

import numpy as np

from batchjax.data.tables import cells, roles
from batchjax.data.tables.cells import NUMBER, TEXT
from batchjax.data.tables.reading import Reading
from batchjax.data.tables.table import Table
from batchjax.data.wording import quoted
from batchjax.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp932", "gbk", "cp949", "big5"]
# In order of preference: a comma turns up in the cells of the others more often than they in its.
_DELIMITERS = "\t;|,"
_STRAY_BYTE = "[\udc80-\udcff]"
_COMMENT = re.compile(r"#(?!\d|[A-Z/0]+[!?]|N/A|#+$)")  # not an id such as #12, nor #DIV/0!
_SPACED_FIELD = re.compile(r'"([^"]*)"|(\S+)')


def decode(raw: bytes, reading: Reading) -> str:
    encoding = reading.encoding or next((e for mark, e in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in (head := raw[:2000]):
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) // 4:
            encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding: {quoted(encoding)} is not a known encoding.") from None
    except UnicodeError as error:
        if encoding:
            raise reading.error(f"it is not {encoding} text ({error}). Set --encoding.") from None
        text = raw.decode("latin-1") if b"\0" in raw else _guess_code_page(raw, reading)
    if "\0" in (text := text.rstrip("\0")):
        raise reading.error("it is neither text nor an xlsx, xls or ods workbook.")
    # Text copied from a README or a chat can bring its code fence along.
    return re.sub(r"(?m)^```\w*(?=\r?$)", "", text) if "```" in text else text.lstrip("\ufeff")


def _guess_code_page(raw: bytes, reading: Reading) -> str:
    """Digits are the same in every code page, so a wrong guess can change only labels."""
    text = raw.decode("utf-8", errors="surrogateescape")
    stray = len(re.findall(_STRAY_BYTE, text))
    if len(text) - len(text.encode("ascii", errors="ignore")) >= 3 * stray:
        reading.note("The text is UTF-8 but for some bytes, which were read as cp1252.")
        return re.sub(_STRAY_BYTE, _as_cp1252, text)
    text, encoding = raw.decode("cp1252", errors="replace"), "cp1252"
    # Western words have an accent here and there; other scripts come out as runs of them.
    if "\ufffd" in text or re.search(r"[^\x00-\x7f\xa0\u2013\u2014]{3}", text):
        from charset_normalizer import from_bytes

        sample = b" ".join(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", raw[:200_000]))
        best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else "latin-1"
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            text, encoding = raw.decode("latin-1"), "latin-1"
    reading.note(f"The text is not UTF-8 and was read as {encoding} (--encoding changes this).")
    return text


def _as_cp1252(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _lines(text: str) -> Iterator[str]:
    # StringIO would hold four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline=None)


def _delimiter(text: str) -> str:
    """The delimiter that cuts most lines alike. A space stands for any run of white space."""
    lines = list(islice((s for s in _lines(text[:1_000_000]) if s.strip() and s[0] != "#"), 200))
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return declared[1]
    bare = re.sub(r'"[^"]*"', "q", "".join(lines)).splitlines()
    # One column of decimal commas has no comma in its heading.
    heading = list(takewhile(lambda line: not re.search(r"[,;\t]|^[^A-Za-z]*$", line), bare))
    column = [re.fullmatch(r" *(-?\d+(,\d+)?|NA) *", line) for line in bare[len(heading) :]]
    if heading and column and all(column):
        return ";"
    agreement = {}
    for mark in _DELIMITERS:
        widths = Counter(line.count(mark) for line in bare if mark in line.strip(" "))
        if widths and 2 * widths.total() >= len(bare):
            agreement[mark] = max(widths.values())
    for mark, lines_alike in agreement.items():
        # Tabs that only pad the cells of another delimiter do not count.
        padding = mark == "\t" and all(re.search(r"[,;]\t|\t[,;]", line) for line in bare[-2:])
        if lines_alike >= 0.7 * max(agreement.values()) and not padding:
            return mark
    if 2 * sum(len(line.split()) > 1 for line in bare) > len(bare):
        return " "
    return max(",;\t", key=lambda mark: sum(mark in line for line in bare[-2:]))


def _rows(text: str, reading: Reading) -> Iterator[tuple[int, list[str]]]:
    if reading.delimiter == " ":
        for number, line in enumerate(_lines(text), 1):
            fields = [a or b for a, b in _SPACED_FIELD.findall(line)] if '"' in line else None
            if not _COMMENT.match(line):
                yield number, fields or line.split()
        return
    reader = csv.reader(_lines(text), delimiter=reading.delimiter or ",", skipinitialspace=True)
    number = 1
    try:
        for row in reader:
            if reader.line_num > number and _runs_on(row, reading.delimiter or ","):
                raise csv.Error("it runs on over the next rows")
            yield number, row
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{reading.name}, line {number}: a quotation mark is not closed, or a cell is far "
            f"too long ({error})."
        ) from None


def _runs_on(row: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines has swallowed whole rows, as after a stray quotation mark."""
    least = max(len(row) - 1, 1)
    return any(
        line.count(delimiter) >= least and re.search(r"\d", line)
        for cell in row
        for line in cell.split("\n")[1:]
    )


def read_text(text: str, reading: Reading) -> Table:
    reading.delimiter = _delimiter(text)
    table = Table.from_rows(_rows(_with_plain_header(text, reading.delimiter), reading), reading)
    if re.match(r"sep=.?$", table.text(0), re.IGNORECASE) and len(table) > 1:
        table = table.take(slice(1, None))
    return _align_header(_without_comments(table))


def _with_plain_header(text: str, delimiter: str) -> str:
    """Rewrite a header that is in a comment, or is spaced above rows with another delimiter."""
    lines = text[:20_000].splitlines(keepends=True)[:50]
    previous = None
    for number, line in enumerate(lines):
        fields = line.split(None if delimiter == " " else delimiter)
        if len(fields) > 1 and not _COMMENT.match(line):
            break
        previous = number if line.strip() else previous
    else:
        return text
    if previous is None or _is_header(fields):
        return text
    heading = lines[previous].lstrip("#").strip()
    for names in (re.split(r"\s{2,}|\t", heading), heading.split()):
        if len(names) == len(fields) and _is_header(names):
            start = sum(map(len, lines[:previous]))
            header = delimiter.join(f'"{name}"' for name in names)
            return text[:start] + header + text[start + len(lines[previous].rstrip("\r\n")) :]
    return text


def _is_header(names: list[str]) -> bool:
    known = sum(any(role.suits(name) for role in roles.ROLES.values()) for name in names[:50])
    return known > 1 or cells.key(names[0]) in (*roles.ID, *roles.HISTORY, *roles.RELEASE)


def _without_comments(table: Table) -> Table:
    marked = np.array([bool(_COMMENT.match(text)) for text in table.words.texts])[table.codes[:, 0]]
    if not marked.any() or marked.all():
        return table
    usual = np.bincount(table.widths[~marked]).argmax()
    for row in np.flatnonzero(marked).tolist():
        # A full row may be a header, or begin with an id such as #A12.
        if table.widths[row] == usual and table.codes[row, 1:].any():
            marked[row] = table.text(row).startswith("# ") and not marked[:row].all()
    return table.skip(marked, "a comment")


def _align_header(table: Table) -> Table:
    """Move a header one place to the right if, as from R's write.table, row names lack a name."""
    differs = np.flatnonzero(table.widths != table.widths[-1])
    if not len(differs) or table.width != table.widths[-1]:
        return table
    row = differs[-1]
    kinds, below = table.words.kinds[table.codes[row, :-1]], table.codes[row + 1 :]
    steps = np.diff(table.words.values[table.codes[row, :-1]])
    names = (kinds == TEXT).all() or ((kinds == NUMBER).all() and len(steps) and (steps == 1).all())
    if table.widths[row] != table.width - 1 or not names or len(below) < 2:
        return table
    if (table.words.kinds[below[0]] == TEXT).all() and (table.words.kinds[below] == NUMBER).any():
        return table  # a title, with the header below it
    numbers = table.words.values[below[:, 0]]
    if len(np.unique(below[:, 0])) < len(below) or table.lines[row + 1] > table.lines[row] + 1:
        return table
    # Numbers for row names are what is left of 1, 2, 3 after sorting or subsetting.
    if " " in "".join(table.row(row)) and (np.diff(numbers) < 0).any():
        return table
    codes, widths = table.codes.copy(), table.widths.copy()
    codes[row], widths[row] = np.roll(codes[row], 1), table.width
    return replace(table, codes=codes, widths=widths)
