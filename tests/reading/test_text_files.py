import bz2
import gzip
import io
import lzma
import zipfile

import pytest

from aidcore.common import limits
from tests.reading.tables import TINY, contents, load, read, refusal, saved

PLAIN = "x,town,y\n1.5,Köln,10\n2,Bonn,20\n3,Köln,30\n"
EXPECTED = {"x": [1.5, 2, 3], "town[Köln]": [1, 0, 1], "y": [10, 20, 30]}


def zipped(content, names=("table.csv",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


FORMS = {
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "a stray cp1252 byte": PLAIN.encode().replace("ö".encode(), b"\xf6", 1),
    "decomposed accents": PLAIN.replace("ö", "o\u0308", 1),
    "doubled returns": PLAIN.replace("\n", "\r\r\n"),
    "no last line end": PLAIN.rstrip(),
    "an end-of-file mark": PLAIN + "\x1a",
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
    "zip": zipped(PLAIN),
    "aligned by spaces": "  x  town   y\n1.5  Köln  10 \n  2  Bonn  20\n  3  Köln  30\n",
    "a declared separator": "sep=:\n" + PLAIN.replace(",", ":"),
    "notes above": "# made, by us\nsource,survey\nrows,3\n\n" + PLAIN,
    "group names above": "inputs,,output\n" + PLAIN,
    "a separator ends each row": "x,town,y\n1.5,Köln,10,\n2,Bonn,20,\n3,Köln,30,\n",
    "padded quotes": 'x, "town", y\n1.5, "Köln" , 10\n2, "Bonn", 20\n3, "Köln", 30\n',
    "a saved index": ",x,town,y\n0,1.5,Köln,10\n1,2,Bonn,20\n2,3,Köln,30\n",
    "R's row names": '"x","town","y"\n"1",1.5,"Köln",10\n"2",2,"Bonn",20\n"3",3,"Köln",30\n',
    "a named empty column": "x,town,note,y\n1.5,Köln,,10\n2,Bonn,,20\n3,Köln,,30\n",
    "an empty first row": PLAIN.replace("y\n", "y\n\n"),
    "currency": PLAIN.replace(",10", ",$10").replace(",20", ",$20").replace(",30", ",$30"),
    "per cent": "x,town,y\n150%,Köln,10\n200 %,Bonn,20\n300%,Köln,30\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_read_alike(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == EXPECTED


def test_what_was_detected_is_kept(tmp_path):
    text = "Sales\n\nFläche;day;y\n1.234,5;13/01/2020;1\n2,5;01/02/2020;2\n"
    table = load(saved(tmp_path, gzip.compress(text.encode("cp1252"))))
    wanted = {"compression": "gzip", "encoding": "cp1252", "separator": ";", "header_row": 3}
    wanted |= {"decimal": ",", "thousands": ".", "date_order": "dmy"}
    assert wanted.items() <= table.detected.items()
    assert "data.encoding" in table.warnings[0]


def test_overrides(tmp_path):
    text = "a:y\nцена:y\n1:2\n3:4\n".encode("cp1251")
    assert read(tmp_path, text, encoding="cp1251", separator=":", header_row=2) == {
        "цена": [1, 3],
        "y": [2, 4],
    }
    assert read(tmp_path, "1.5,2\n3,4\n", header_row=0, target="column_2")["column_1"] == [1.5, 3]
    assert "header_row" in refusal(read, tmp_path, "1.5,2\n3,4\n")
    assert "data.encoding" in refusal(read, tmp_path, text, encoding="utf-8")


def test_one_column(tmp_path):
    assert read(tmp_path, "y\n1,5\n2,25\n") == read(tmp_path, "y\n1.5\n\n2.25\n") == {"y": [1.5, 2.25]}


@pytest.mark.parametrize(
    ("text", "key", "value", "expected"),
    [
        ("x;y\n1.234;1\n2.500;2\n", "decimal", ".", [1.234, 2.5]),
        ("x;y\n1.234;1\n2.500;2\n", "decimal", ",", [1234, 2500]),
        ("x;y\n1,234;1\n2,500;2\n", "decimal", ",", [1.234, 2.5]),
        ('x,y\n"1,234",1\n12,2\n', "decimal", ".", [1234, 12]),
        ("x,y\n03/04/1970,1\n01/02/1970,2\n", "date_order", "dmy", [92, 31]),
        ("x,y\n03/04/1970,1\n01/02/1970,2\n", "date_order", "mdy", [62, 1]),
    ],
)
def test_an_ambiguity_names_the_key_that_settles_it(tmp_path, text, key, value, expected):
    message = refusal(read, tmp_path, text)
    assert "ambiguous" in message and f"data.{key}" in message and "'x'" in message
    assert read(tmp_path, text, **{key: value})["x"] == expected


def test_a_stray_comma_does_not_turn_decimals_into_thousands(tmp_path):
    assert "ambiguous" in refusal(read, tmp_path, 'x,y\n1.234,1\n2.500,2\n"2,5",3\n')
    assert "ambiguous" in refusal(read, tmp_path, 'x,tags,y\n1.234,"1,2",1\n', features=["x"])
    assert "'tags'" in load(saved(tmp_path, 'tags,y\n"1,2",1.5\n')).warnings[0]


def test_what_is_not_ambiguous(tmp_path):
    assert read(tmp_path, "x,y\n1.234,1\n2.500,2\n")["x"] == [1.234, 2.5]
    assert read(tmp_path, "x;y\n1.234;1,5\n2.500;2\n")["x"] == [1234, 2500]
    assert read(tmp_path, "x;y\n1.234;1\n0.500;2\n")["x"] == [1.234, 0.5]
    assert read(tmp_path, "x;y\n1.234;1\n2.500;2\n", thousands=".")["x"] == [1234, 2500]
    assert read(tmp_path, "x;y\n1'234.5;1\n−2;2\n")["x"] == [1234.5, -2]
    assert read(tmp_path, 'x,y\n"1,23,456",1\n2,2\n')["x"] == [123456, 2]
    assert read(tmp_path, 'x,y\n"$1,200",1\n$950,2\n')["x"] == [1200, 950]


@pytest.mark.parametrize(
    ("separator", "early", "late", "expected"),
    [
        (",", "1", "2.5", [1, 2.5]),
        (";", "1", "2,5", [1, 2.5]),
        (";", "1.234", "2,5", [1234, 2.5]),
        (";", "1.234", "2.5", [1.234, 2.5]),
        (",", "1.5", '"2,000.5"', [1.5, 2000.5]),
        (",", "01/02/1970", "13/01/1970", [31, 12]),
        (",", "01/01/1970", "01/13/1970", [0, 12]),
    ],
)
def test_what_first_appears_late_counts(tmp_path, separator, early, late, expected):
    memory = TINY if late == "2,5" and early == "1" else None
    padding = "n" * 200
    rows = [("x", "note", "y"), *[(early, padding, "1")] * 500, (late, padding, "2")]
    found = read(tmp_path, "\n".join(map(separator.join, rows)), features=["x"], memory=memory)["x"]
    assert found == [expected[0]] * 500 + [expected[1]]


def test_late_surprises_are_not_misread(tmp_path):
    start = "x;y\n" + "1;1\n" * 30_000
    assert "ambiguous" in refusal(read, tmp_path, start + "1.234;2\n")
    assert "1,5" in refusal(read, tmp_path, start + "1.5;2\n2.5;2\n1,5;2\n")
    assert read(tmp_path, "x;y\n" + ";1\n" * 30_000 + "2,5;2\n", missing="drop") == {"x": [2.5], "y": [2]}
    numbers = "".join(f"{number}.5;1\n" for number in range(20))
    assert "unknown" in refusal(read, tmp_path, "x;y\n" + "unknown;1\n" * 10_000 + numbers)
    late = ("x;y\n" + "a;1\n" * 30_000 + "ä;2\n").encode("cp1252")
    table = load(saved(tmp_path, late))
    assert table.columns.levels["x"] == ("a", "ä") and "cp1252" in table.warnings[0]


@pytest.mark.parametrize(
    "cell",
    [
        "1970-02-01 12:00:00",
        "1970-02-01T13:30+01:30",
        "1970/2/1 12:00",
        "1 Feb 1970 12:00",
        "01-Feb-70 12:00",
        '"February 1st, 1970 12:00 PM"',
        "01.02.1970 12:00:00.000",
        "1970-02-01T12:00:00Z",
        "Sun 1 Feb 1970 12:00",
    ],
)
def test_dates_are_days_since_1970(tmp_path, cell):
    assert read(tmp_path, f"x,y\n{cell},1\n1970-01-01,2\n")["x"] == [31.5, 0]


def test_what_only_resembles_dates_is_text(tmp_path):
    assert read(tmp_path, "x,y\n1.2.10,1\n1.2.11,2\n")["x[1.2.11]"] == [0, 1]
    assert read(tmp_path, "x,y\n1 Main St 20,1\n2 Main St 20,2\n")["x[2 Main St 20]"] == [0, 1]


@pytest.mark.parametrize("memory", [None, TINY])
@pytest.mark.parametrize(
    ("good", "bad"), [("1.5", "12x"), ("true", "ture"), ("2020-01-31", "2020-02-31"), ("5%", "5")]
)
def test_a_typo_names_row_column_and_cell(tmp_path, memory, good, bad):
    text = "Title\nx,y\n" + f"{good},1\n" * 900 + "\n" + f"{bad},1\n{good},1\n"
    message = refusal(read, tmp_path, text, memory=memory)
    assert "row 904 (data row 902)" in message and "'x'" in message and repr(bad) in message


def test_a_row_with_a_cell_too_many_is_refused_even_in_unused_columns(tmp_path):
    message = refusal(read, tmp_path, "x,y,z\n1,2,3\n4,5,6\n1,234,5,6\n7,8,9\n", features=["x"])
    assert "row 4" in message and "4 cells" in message


def test_quotes(tmp_path):
    assert read(tmp_path, 'x,y\n5" pipe,1\nbar,2\nbar,3\n')["x[bar]"] == [0, 1, 1]
    assert "never closed" in refusal(read, tmp_path, 'x,y\na,1\n"b,2\nc,3\n')
    long = "x,y\n" + '"a,\n""b""\nc",1\nd,2\n' * 2000
    table = load(saved(tmp_path, long), memory=TINY)
    assert table.columns.levels["x"] == ('a,\n"b"\nc', "d") and contents(table)["y"] == [1, 2] * 2000


def test_missing_values(tmp_path):
    spellings = ["", "NA", "n/a", "NaN", "null", "#N/A", "-", "?", "None", " "]
    text = "x,y\n1,1\n2,2\nNA,NA\n" + "".join(f"{spelling},3\n" for spelling in spellings)
    message = refusal(read, tmp_path, text)
    assert "row 4" in message and "11 rows" in message and 'missing = "drop"' in message
    table = load(saved(tmp_path, text), missing="drop")
    assert table.count == 2 and "11 rows" in table.warnings[0]
    own = read(tmp_path, "x,g,y\n1,NA,1\n-999.0,EU,2\n3,EU,3\n", missing="drop", missing_values=["-999"])
    assert own == {"x": [1, 3], "g[NA]": [1, 0], "y": [1, 3]}
    assert "'None'" in load(saved(tmp_path, "g,y\nNone,1\nsome,2\n")).warnings[0]


def test_names(tmp_path):
    assert read(tmp_path, " Floor  Area ,Y\n1,2\n", features=["floor_area"]) == {"floor_area": [1], "y": [2]}
    message = refusal(read, tmp_path, "Ab,AB,y\n1,2,3\n", features=["ab"])
    assert "ambiguous" in message and "data.features" in message
    assert read(tmp_path, "Ab,AB,y\n1,2,3\n", features=["AB"])["AB"] == [2]
    assert "letter case" in load(saved(tmp_path, "Y,y\n1,2\n")).warnings[0]
    assert "columns 1 and 2" in refusal(read, tmp_path, "a,a,y\n1,2,3\n")
    assert list(read(tmp_path, '^.*$,*,"a""b",row,y\n1,2,3,4,5\n')) == ["^.*$", "*", 'a"b', "row", "y"]
    assert "\x1b" not in refusal(read, tmp_path, "x\x1b[31m,y\n1,1\n2,2\n\x1b[0m,3\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"x,y\n", "no rows"),
        (bytes(range(256)) * 9, "binary"),
        (b'[{"x": 1, "y": 2}]', "JSON"),
        (gzip.compress(PLAIN.encode() * 100)[:-20], "cut short"),
        (zipped(PLAIN, ["a.csv", "b.csv"]), "several files"),
        (PLAIN.encode("utf-16")[:-1], "encoding"),
    ],
    # An archive's bytes hold the time, and workers that start a second apart must agree on the names.
    ids=lambda value: value if isinstance(value, str) else "file",
)
def test_files_that_are_no_table(tmp_path, content, cause):
    message = refusal(read, tmp_path, content)
    assert cause in message and "table.csv" in message


def test_limits_are_named(tmp_path, monkeypatch):
    for extra in (1, 10 * limits.COLUMNS):
        wide = ",".join(f"c{j}" for j in range(limits.COLUMNS + extra))
        assert f"{limits.COLUMNS:,} columns" in refusal(read, tmp_path, wide + "\n")
    monkeypatch.setattr(limits, "LEVELS", 5000)
    levels = "g,y\n" + "".join(f"g{j},1\n" for j in range(limits.LEVELS + 1)) * 2
    assert f"{limits.LEVELS:,} levels" in refusal(read, tmp_path, levels, categorical=["g"])
    assert "line longer" in refusal(read, tmp_path, gzip.compress(b"a" * 2**25, 1))
    monkeypatch.setattr(limits, "EXPANSION_FREE_BYTES", 2**20)
    assert f"{limits.EXPANSION} times" in refusal(read, tmp_path, gzip.compress(b"x,y\n" + b"1,1\n" * 2**20))


@pytest.mark.parametrize("cell", ["(93.8)", "93.8-", "$(93)"])
def test_an_accountants_negative_is_named(tmp_path, cell):
    assert "leading minus sign" in refusal(read, tmp_path, f"y\n1.5\n2.5\n{cell}\n")


def test_a_morning_has_no_thirteenth_hour(tmp_path):
    assert "'2020-01-01 13:00 AM'" in refusal(
        read, tmp_path, "x,y\n2020-01-01 1:00 PM,1\n2020-01-01 13:00 AM,2\n"
    )
