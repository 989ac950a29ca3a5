"""Merged cells and formulas in Excel workbooks."""

import io
import zipfile

import openpyxl
from support.study_files import DATA, SMALL, assert_gives


def workbook(edit):
    book = openpyxl.Workbook()
    for row in [list(SMALL), *SMALL.values.tolist()]:
        book.active.append(row)
    edit(book.active)
    book.save(file := io.BytesIO())
    return file.getvalue()


def test_merged_cells_stand_in_each_of_their_rows(fit):
    DATA.set_index(["subj", "item"]).to_excel(book := io.BytesIO())
    assert_gives(fit(book.getvalue()))


def test_a_formula_needs_its_stored_value(fit):
    book = workbook(lambda sheet: sheet.cell(7, 2, "=B6+1"))
    assert "cell B7 holds a formula with no stored value" in fit(book)[1]
    assert_gives(fit(workbook(lambda sheet: sheet.cell(7, 4, "=B6+1"))))

    def stored(value):
        with zipfile.ZipFile(io.BytesIO(book)) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for name in source.namelist():
                text = source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v/>", b"<v />")
                copy.writestr(name, text.replace(b"<v />", b"<v>%d</v>" % value))
        return file.getvalue()

    assert_gives(fit(stored(5)))
    assert "no stored value" in fit(stored(0))[1]
