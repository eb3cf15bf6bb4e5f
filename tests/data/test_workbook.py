import datetime
import random

import openpyxl
import pytest
import xlwt
from odf import opendocument, table, text

from batchjax import BatchData, HistoryData, InputError
from batchjax.data.batch.read import read_batch
from batchjax.data.histories.read import read_histories

ERROR = "#DIV/0!"
DAYS = [datetime.date(2020, 4, day) for day in (3, 4, 10)]
ROWS = [
    ["Loach study"],
    [],
    [None, "Release", *DAYS],
    [None, "Blue", 21, 16.0, 9],
    [None, "Green", None, "22", 15],
    [None, "Red", None, None, 17],
]
EXPECTED = BatchData([21, 22, 17], [[0, 16, 9], [0, 0, 15], [0, 0, 0]], times=[0, 1, 7])


def xlsx(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def xls(path, sheets):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name)
        for r, row in enumerate(rows):
            for c, value in enumerate(row):
                if value == ERROR:
                    sheet.row(r).set_cell_error(c, 7)
                elif value is not None:
                    sheet.write(r, c, value, *[dated] * isinstance(value, datetime.date))
    book.save(path)


def ods_cell(value):
    if value is None:
        return table.TableCell()
    if isinstance(value, datetime.date):
        return table.TableCell(valuetype="date", datevalue=value.isoformat())
    if not isinstance(value, str):
        return table.TableCell(valuetype="float", value=value)
    failed = {"formula": "of:=1/0", "stringvalue": ""} if value == ERROR else {}
    cell = table.TableCell(valuetype="string", **failed)
    cell.addElement(text.P(text=value))
    return cell


def ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in sheets.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        for row in rows:
            sheet.addElement(line := table.TableRow())
            for value in row or [None]:
                line.addElement(ods_cell(value))
    book.save(str(path))


@pytest.fixture(params=[xlsx, xls, ods])
def save(request, tmp_path):
    def write(**sheets):
        path = tmp_path / f"book.{request.param.__name__}"
        request.param(path, sheets)
        return path

    return write


def test_dates_numbers_and_text(save):
    assert read_batch(save(Data=ROWS)) == EXPECTED


def test_an_error_cell_is_not_a_blank(save):
    broken = [*ROWS[:3], [None, "Blue", 21, 16, ERROR], *ROWS[4:]]
    path = save(Good=ROWS, Bad=broken)
    assert read_batch(path) == EXPECTED
    with pytest.raises(InputError, match="sheet 'Bad', cell E4: '#DIV/0!' is not a number"):
        read_batch(path, sheet="Bad")


def test_choosing_a_sheet(save):
    path = save(About=[["Counts of loach"]], Empty=[], Counts=ROWS, Other=[[5, 1], [None, 4]])
    assert read_batch(path) == read_batch(path, sheet="counts ") == EXPECTED
    assert "not 'About', 'Other' (--sheet" in read_batch(path).describe()
    assert read_batch(path, sheet=4) == read_batch(path, sheet="4") != EXPECTED
    with pytest.raises(InputError, match=r"no sheet 'x'.*'Counts'"):
        read_batch(path, sheet="x")
    with pytest.raises(InputError, match="nothing in it"):
        read_batch(path, sheet="Empty")


def test_histories_as_text_and_as_numbers(save):
    path = save(
        Text=[["ch"], ["0110"], ["1001"]],
        Numbers=[["ch"], [110], [1001]],
        Long=[["ch"], [1.1001010101101101e17], [1.0e17]],
    )
    assert read_histories(path) == HistoryData(["0110", "1001"])
    assert read_histories(path, sheet="Numbers", occasions=4) == read_histories(path)
    with pytest.raises(InputError, match=r"cell A2.*leading zeros"):
        read_histories(path, sheet="Numbers")
    with pytest.raises(InputError, match=r"cell A2.*lost digits"):
        read_histories(path, sheet="Long")


def test_damage_gets_a_message(save):
    path = save(Data=ROWS)
    whole = path.read_bytes()
    for size in random.Random(1).sample(range(4, len(whole) // 3), 5):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="cannot be read"):
            read_batch(path)


def test_a_formula_that_was_never_calculated(tmp_path):
    xlsx(tmp_path / "a.xlsx", {"Data": [[21, "=8+8"], [None, 22]]})
    with pytest.raises(InputError, match=r"cell B1.*no saved value"):
        read_batch(tmp_path / "a.xlsx")


def test_a_far_cell_is_refused_before_the_sheet_is_built(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match=r"1,048,576 rows x 16,384 columns.*limit"):
        read_batch(tmp_path / "a.xlsx")
