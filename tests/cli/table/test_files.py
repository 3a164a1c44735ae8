"""One table, saved in the ways that people and their programs save it."""

import bz2
import codecs
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cheap_ensemble.cli._table import unpacking

CLEAN = """town,area,y
Zürich,1234.5,310.25
"Évry, Essonne",,-12.5
Zürich,1.125,1999
"Évry, Essonne",64,7
"""
SEMICOLONS = CLEAN.replace(",", ";").replace("Évry;", "Évry,")
HEADER, *ROWS = CLEAN.splitlines()


def lines(*rows):
    return "\n".join(rows) + "\n"


def indexed(name):
    return lines(f"{name},{HEADER}", *(f"{place},{row}" for place, row in enumerate(ROWS)))


def zipped(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return packed.getvalue()


def with_row_names(separator):
    rows = [HEADER.replace("town", '"town"'), *(f'"house {n}",{r}' for n, r in enumerate(ROWS))]
    return lines(*rows).replace(",", separator).replace(f"Évry{separator}", "Évry,")


SAME = {
    "clean": CLEAN,
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "tabs": SEMICOLONS.replace(";", "\t"),
    "pipes": SEMICOLONS.replace(";", "|"),
    "aligned with spaces": SEMICOLONS.replace(";;", ";NA;").replace(";", "   "),
    "spaces around commas": SEMICOLONS.replace(";", " , "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas and spaces": SEMICOLONS.replace(".", ",")
    .replace(";;", ";?;")
    .replace(";", " "),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1999", '"1,999"'),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1999", "1\u202f999"),
    "thousands apostrophes": CLEAN.replace("1999", "1'999"),
    "minus sign": CLEAN.replace("-12.5", "−12.5"),
    "accountants' brackets": CLEAN.replace("-12.5", "(12.5)"),
    "empty rows": lines("", HEADER, "", ROWS[0], "  ", ",,", *ROWS[1:], ",,", ""),
    "title": lines("House prices in 2024", "", HEADER, *ROWS),
    "title that is the target's name": lines("y,,", HEADER, *ROWS),
    "export details": lines("Exported,today", "Rows,4", ",,", HEADER, *ROWS),
    "details that name the target": lines("Target,y", HEADER, *ROWS),
    "saved index between spaces": indexed("")
    .replace(",,", ",NA,")
    .replace(",", " ")
    .replace("Évry ", "Évry,"),
    "group names above the header": lines("place,size,money", HEADER, *ROWS),
    "spaces and case in names": lines(" Town ,AREA\xa0, Y", *ROWS),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "saved index": indexed(""),
    "index saved twice": indexed("Unnamed: 0"),
    "row numbers from R": lines(HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))),
    "row names from R": with_row_names(","),
    "row names from R between tabs": with_row_names("\t"),
    "header as a comment": "# " + CLEAN.replace("town", "Town"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
    "zip from a Mac": zipped({"a/t.csv": CLEAN, "__MACOSX/a/._t.csv": "\0", "README.txt": "hi"}),
    "two files joined": lines(HEADER, *ROWS[:2], HEADER, *ROWS[2:]),
    "totals": lines(HEADER, *ROWS, "Total,1299.625,2303.75"),
    **{
        f"missing as {word}": CLEAN.replace(",,", f",{word},")
        for word in ["NA", "n/a", "NaN", "NULL", "None", "?", "-", "#N/A", ".", "\\N", "<NA>"]
    },
}


def assert_is_the_table(table):
    features = table.features.rename(columns=lambda name: name.lower().lstrip("# "))
    assert list(features) == ["town", "area"]
    assert list(features["town"]) == ["Zürich", "Évry, Essonne"] * 2
    np.testing.assert_array_equal(features["area"], [1234.5, np.nan, 1.125, 64])
    np.testing.assert_array_equal(table.targets.iloc[:, 0], [310.25, -12.5, 1999, 7])


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_same_table(learn, name):
    assert_is_the_table(learn(SAME[name]))


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_same_new_rows(apply, name):
    features = apply(CLEAN, SAME[name]).features
    assert list(features["town"]) == ["Zürich", "Évry, Essonne"] * 2
    np.testing.assert_array_equal(features["area"], [1234.5, np.nan, 1.125, 64])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("cp1252", "read as cp1252, which gives 'Zürich'"),
        ("title", "the header is on line 3"),
        ("empty rows", "skipped 3 empty rows"),
        ("totals", "skipped the last row, 'Total' on line 6"),
        ("two files joined", "skipped 1 repeat of the header"),
    ],
)
def test_guesses_and_skipped_rows_are_noted(learn, notes, name, text):
    learn(SAME[name])
    assert len(notes) == 1 and text in notes[0]


def test_a_clean_file_needs_no_note(learn, notes):
    learn(CLEAN)
    assert notes == []


def test_parquet_with_an_index_and_narrow_floats(learn, as_file, tmp_path):
    frame = pd.read_csv(as_file(CLEAN), dtype={"town": "category", "area": "float32"})
    frame.set_axis([7, 3, 9, 1]).to_parquet(tmp_path / "table.data")
    assert_is_the_table(learn(tmp_path / "table.data"))


def test_a_parquet_column_of_lists_can_be_ignored(learn, tmp_path):
    path = tmp_path / "table.parquet"
    pd.DataFrame({"tags": [[1], [2, 3]], "x": [1, 2], "y": [3, 4]}).to_parquet(path)
    with pytest.raises(ValueError, match="column 'tags' holds list.*--ignore"):
        learn(path)
    assert list(learn(path, ignore=["tags"]).features) == ["x"]


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    day = datetime.datetime(2024, 1, 31)
    for row in [
        ["House prices"],
        [],
        ["id", "town", "area", "y", "sold"],
        [7, "Zürich", 1234.5, 310.25, day, None, "check this one"],
        [8, "Évry, Essonne", None, "-12,5", day],
        [9, "Zürich", 1.125, "1999", day],
        [10, "Évry, Essonne", 64, 7, day],
    ]:
        sheet.append(row)
    sheet["D4"] = "310,25"
    for (cell,) in sheet["A4:A7"]:
        cell.number_format = "000"
    book.save(tmp_path / "book.xlsx")
    return tmp_path / "book.xlsx"


def test_a_workbook_with_a_cover_sheet_and_numbers_stored_as_text(learn, notes, workbook):
    assert_is_the_table(learn(workbook))
    assert "read sheet 'Data' of 2" in notes[0]
    with pytest.raises(ValueError, match="no sheet 'Dta'; the workbook has 'Sheet', 'Data'"):
        learn(workbook, {"sheet": "Dta"})


def test_a_workbook_keeps_ids_as_it_shows_them(apply, workbook):
    ids, days = apply(CLEAN, workbook, keep=["id", "sold"]).kept
    assert ids == ["007", "008", "009", "010"] and days[0] == "2024-01-31"


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1251", ["Москва", "Нижний Новгород"]),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη"]),
        ("cp932", ["東京都しぶや区", "大阪府のまち"]),
        ("cp1250", ["Příbram", "Plzeň"]),
    ],
)
def test_code_pages_are_settled_by_the_option_or_by_known_words(learn, apply, encoding, towns):
    text = lines("town,y", *(f"{town},{y}" for y, town in enumerate(towns * 3)))
    assert list(learn(text.encode(encoding), {"encoding": encoding}).features["town"]) == towns * 3
    assert list(apply(text, text.encode(encoding)).features["town"]) == towns * 3


def test_a_cyrillic_code_page_is_detected(learn):
    towns = ["Москва", "Нижний Новгород", "Санкт-Петербург", "Екатеринбург"] * 3
    text = lines("город,y", *(f"{town},{y}" for y, town in enumerate(towns)))
    assert list(learn(text.encode("cp1251")).features["город"]) == towns


def test_a_code_page_is_noticed_late_in_a_long_file(learn):
    text = lines("town,y", *["Bern,2", "Basel,3"] * 3000, "Zürich,5")
    assert learn(text.encode("cp1252")).features["town"].iloc[-1] == "Zürich"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (HEADER, "a header and no rows"),
        (CLEAN.encode().replace("ü".encode(), b"\xfc", 1), "line 2 has a byte that is not utf-8"),
        (CLEAN + "Bern,12", r"line 6 has 2 cells .* header has 3: is it cut short"),
        (CLEAN + "Bern,12,5,3", r"line 6 has 4 cells .* needs quotation marks"),
        (CLEAN.replace("\n", ",\n") + "Bern,12,5,3,", "line 6 has 5 cells"),
        (CLEAN + 'Bern,12,"5\nBern,1,2\n', "line 6 has a quotation mark that is not closed"),
        ("1,2,3\n4,5,6\n", "line 1 holds numbers .* add a header line"),
        ("x,x,y\n1,2,3\n", "columns 1 and 2 are both named 'x'"),
        ("a;yy\n1;2\n", r"no column 'y' for --target \(is it 'yy'\?\); the header has 'a', 'yy'"),
        ("a,b\nx,y\nz,n\nw,y\n", "no column 'y' for --target; the header has 'a', 'b'"),
        (gzip.compress(CLEAN.encode())[:-12], "compressed file is damaged"),
        (zipped({"a.csv": CLEAN, "b.csv": CLEAN}), "holds 'a.csv', 'b.csv': name one with --sheet"),
        ("5.1,3.5,setosa\n4.9,3,setosa\n", "call the columns column1 to column3"),
        (b"PK\x03\x04 cut short", "no readable xlsx workbook"),
        (b"PAR1\x15 cut short", "Parquet file is damaged"),
        (bytes(range(256)), "no text, Parquet or xlsx file"),
    ],
    ids=range(17),
)
def test_what_cannot_be_read_is_named(learn, content, message):
    with pytest.raises(ValueError, match=message):
        learn(content)


def test_a_file_in_a_zip_archive_is_chosen_by_name(learn, workbook):
    assert_is_the_table(learn(zipped({"a.csv": "y", "d/b.csv": CLEAN}), {"sheet": "b.csv"}))
    assert_is_the_table(learn(zipped({"b.xlsx": workbook.read_bytes()}), {"sheet": "Data"}))


@pytest.mark.parametrize("name", ["gzip", "zip from a Mac"])
def test_unpacking_stops_at_the_limit(learn, monkeypatch, name):
    monkeypatch.setattr(unpacking, "MAX_UNPACKED_BYTES", len(CLEAN.encode()) - 1)
    with pytest.raises(ValueError, match="unpacks to more than"):
        learn(SAME[name])


@pytest.mark.parametrize("header", ["a b y", "a,b,y", "made by a script\na, b, y"])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
def test_headers_as_numpy_writes_them(learn, tmp_path, header, delimiter):
    np.savetxt(tmp_path / "t.txt", [[1, 2, 3.5], [4, 5, 6]], delimiter=delimiter, header=header)
    assert learn(tmp_path / "t.txt").features.to_dict("list") == {"a": [1, 4], "b": [2, 5]}


@pytest.mark.parametrize(
    "content",
    [
        "7,1.5,a\n8,?,b\n9,2.5,a\n",
        "|a remark\n7, 1.5, a\n8, ?, b\n9, 2.5, a\n",
        '7   1.5\t"a"\n8   ?\t"b"\n9   2.5\t"a"\n',
        "7;1,5;a\n8;;b\n9;2,5;a\n",
    ],
)
def test_a_file_without_a_header_keeps_its_first_row(learn, notes, content):
    result = learn(content, targets=["column1"])
    assert list(result.targets["column1"]) == [7, 8, 9] and "without a header" in notes[-1]
    np.testing.assert_array_equal(result.features["column2"], [1.5, np.nan, 2.5])
    assert list(result.features["column3"]) == ["a", "b", "a"]


def test_new_rows_without_a_header_are_matched_by_place_with_or_without_the_target(apply):
    training, roles = "7,1,10\n8,2,30\n9,3,20\n", {"targets": ["column1"]}
    for new in ("0,2,15\n", "2,15\n"):
        assert apply(training, new, **roles).features.to_numpy().tolist() == [[2, 15]]
    with pytest.raises(ValueError, match="3 columns in their order, or the 2 .* has 4"):
        apply(training, "1,2,3,4\n", **roles)
    assert list(apply(CLEAN, "Zürich,64\n", {"header": False}).features["area"]) == [64]


def test_a_row_of_numbers_is_no_header_without_a_note(learn, notes):
    content = "0,1,2\n4,5,6\n7,8,9.5\n"
    assert list(learn(content, targets=["2"]).targets["2"]) == [6, 9.5]
    assert len(notes) == 1 and "was taken as the header" in notes[0]
    learn(content, {"header": True}, targets=["2"])
    assert len(notes) == 1


def test_an_unknown_encoding_is_refused(learn):
    with pytest.raises(ValueError, match="--encoding must name a text encoding"):
        learn(CLEAN, {"encoding": "rot13"})
