"""Files as people save and type them give the clean table's result, or a message that names the cause."""

import csv
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata

import bayesnuis as bn
from bayesnuis.tables.files import unpacking
from tests.analyses import EXAMPLES, assert_clean_result

every = pytest.mark.parametrize("example", EXAMPLES.values(), ids=EXAMPLES)
timed = pytest.mark.parametrize("example", [e for e in EXAMPLES.values() if e.time], ids=lambda e: e.name)


def text(data, sep=",", **options):
    return data.to_csv(index=False, sep=sep, **({"lineterminator": "\n"} | options))


def named(example):
    return example.data.assign(**{example.cluster: "Hôpital n°" + example.data[example.cluster].astype(str)})


def grouped(data, thousands, decimal):
    table = str.maketrans({",": thousands, ".": decimal})
    return data.assign(
        **{k: v.map("{:,.2f}".format).str.translate(table) for k, v in data.select_dtypes("float").items()}
    )


def zipped(content, *names):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


def words(example, yes, no):
    column = example.data[example.treatment]
    return example.data.assign(
        **{example.treatment: np.where(column, np.resize(yes, len(column)), np.resize(no, len(column)))}
    )


TEXTS = {
    "tabs": lambda e: text(e.data, "\t"),
    "pipes": lambda e: text(e.data, "|"),
    "spaces": lambda e: text(e.data, " "),
    "gzip": lambda e: gzip.compress(text(e.data).encode()),
    "zip from a Mac": lambda e: zipped(text(e.data), "trial/data.csv", "__MACOSX/trial/._data.csv"),
    "byte-order mark": lambda e: text(named(e)).encode("utf-8-sig"),
    "UTF-16": lambda e: text(named(e), "\t", lineterminator="\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda e: text(named(e)).encode("utf-16-be"),
    "Windows code page": lambda e: text(named(e)).encode("cp1252"),
    "one letter in a code page": lambda e: text(named(e)).encode().replace("ô".encode(), "ô".encode("cp1252"), 1),
    "accents stored two ways": lambda e: text(named(e)).replace("ô", "o\u0302", 1),
    "odd spaces inside labels": lambda e: text(named(e)).replace("l n", "l\u00a0n", 1).replace("l n", "l  n", 1),
    "old Mac lines": lambda e: text(e.data, lineterminator="\r"),
    "decimal commas": lambda e: text(e.data, ";", decimal=","),
    "quoted decimal commas": lambda e: text(e.data, decimal=","),
    "sep line": lambda e: "sep=;\n" + text(e.data, ";"),
    "comma thousands": lambda e: text(grouped(e.data, ",", ".")),
    "point thousands": lambda e: text(grouped(e.data, ".", ","), ";"),
    "space thousands": lambda e: text(grouped(e.data, "\u00a0", ","), ";").replace("-", "\u2212"),
    "title": lambda e: "Trial export, final\nPrinted:,2024-01-05\n\n" + text(e.data),
    "padded title": lambda e: "Trial export" + ";" * (e.data.shape[1] - 1) + "\n" + text(e.data, ";"),
    "empty rows and columns": lambda e: "\n" + "".join(f",{line},,\n,,\n" for line in text(e.data).splitlines()),
    "stray spaces": lambda e: text(named(e)).replace(",", " , ").replace("\n", "\u00a0\n"),
    "all quoted": lambda e: text(e.data, quoting=csv.QUOTE_ALL),
    "row numbers": lambda e: e.data.to_csv(),
    "R's row names": lambda e: e.data.to_csv(index_label=False),
    "notes over two lines": lambda e: text(e.data.assign(note='seen, "twice"\nand well')),
    "TRUE": lambda e: text(words(e, ["TRUE", "true"], ["FALSE", "False"])),
    "yes": lambda e: text(words(e, ["yes", "Y", "YES", "1"], ["No", "n", "0"])),
    "padded ids": lambda e: text(e.data.assign(**{e.cluster: e.data[e.cluster].map("{:03}".format)})),
    "ids like 1.1 and 1.10": lambda e: text(e.data.assign(**{e.cluster: "1." + e.data[e.cluster].astype(str)})),
    "long ids": lambda e: text(e.data.assign(**{e.cluster: e.data[e.cluster].map(lambda k: str(10**21 + k))})),
}


@every
@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(example, form, tmp_path):
    content = TEXTS[form](example)
    (tmp_path / "trial.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    assert_clean_result(example, example.run(tmp_path / "trial.csv"))


def workbook(data, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame([["Trial export"]]).to_excel(book, sheet_name="Data", header=False, index=False)
        data.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        pd.DataFrame().to_excel(book, sheet_name="Sheet2")


WRITERS = {
    "xlsx": workbook,
    "parquet": lambda data, path: data.to_parquet(path),
    "dta": lambda data, path: data.to_stata(path, write_index=False),
    "sav": lambda data, path: pyreadstat.write_sav(data.rename(columns={"on": "on_"}), path),
    "xpt": lambda data, path: pyreadstat.write_xport(data, path),
    "rds": lambda data, path: rdata.write_rds(path, data),
    "RData": lambda data, path: rdata.write_rda(path, {"trial": data, "seed": np.array([1.0])}),
}


@every
@pytest.mark.parametrize("kind", WRITERS)
def test_other_formats(example, kind, tmp_path):
    WRITERS[kind](example.data, path := tmp_path / f"trial.{kind}")
    assert_clean_result(example, example.run(bn.read(path).rename(columns={"on_": "on"})))


@every
@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda data: pl.from_pandas(data).lazy(),
        pa.Table.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype(dict.fromkeys(data.select_dtypes("int"), "category")),
        lambda data: data.astype(object),
    ],
    ids=["polars", "lazy", "pyarrow", "nullable", "arrow-backed", "categorical", "objects"],
)
def test_tables_of_any_kind(example, convert):
    assert_clean_result(example, example.run(convert(example.data)))


@every
def test_spaces_and_words_in_a_table_too(example):
    data = words(example, ["Yes", "yes "], [" no", "N"])
    labels = "Site " + data[example.cluster].astype(str) + np.resize(["", " ", "\u00a0"], len(data))
    for treated in (None, "yes", 1):
        assert_clean_result(example, example.run(data.assign(**{example.cluster: labels}), treated=treated))


@every
@pytest.mark.parametrize("gap", ["NA", ".", "", " ", "#N/A", "na"])
def test_gaps_are_missing_however_they_are_written(example, gap, tmp_path):
    (tmp_path / "t.csv").write_text(
        text(example.data.assign(age=example.data.age.mask(example.data.index == 5)), na_rep=gap)
    )
    with pytest.raises(bn.DataError, match=r'missing in 1 of \d+ rows: "age"'):
        example.run(tmp_path / "t.csv")


@every
def test_labels_that_differ_only_in_case_name_the_argument(example):
    labels = np.resize(["Site ", "Site ", "site "], len(example.data)) + example.data[example.cluster].astype(str)
    data = example.data.assign(**{example.cluster: labels})
    with pytest.raises(bn.DataError, match=r'differ only in case.*case="fold"'):
        example.run(data)
    assert_clean_result(example, example.run(bn.read(data, case="fold")))
    kept = example.data.assign(sex=example.data.sex.map({0: "a", 1: "A"}))
    assert_clean_result(example, example.run(bn.read(kept, case="keep")))


@timed
@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%y", "%B %d, %Y", "%Y-%m-%d %H:%M:%S",
     "%m/%d/%Y %I:%M %p", "%b", "%B", "%b-%y", "%B %Y", "%Y %b", "%m/%Y", "%Y-%m", "%Ym%m"],
)  # fmt: skip
def test_periods_as_dates_and_months(example, spelling, tmp_path):
    dates = pd.date_range("2020-11-01", periods=4, freq="MS") + pd.Timedelta(days=14)
    data = example.data.assign(**{example.time: dates.strftime(spelling)[example.data[example.time] - 1]})
    (tmp_path / "t.csv").write_text(text(data))
    assert_clean_result(example, example.run(tmp_path / "t.csv"))
    assert_clean_result(example, example.run(data))


@timed
def test_day_or_month_first_is_never_guessed(example, tmp_path):
    data = example.data.assign(
        **{
            example.time: np.array(["09/01/2021", "03/02/2021", "01/03/2021", "05/04/2021"])[
                example.data[example.time] - 1
            ]
        }
    )
    (path := tmp_path / "t.csv").write_text(text(data))
    with pytest.raises(bn.DataError, match=r'"0\d/0\d/2021".*dayfirst=True'):
        example.run(path)
    for source in ({"path": path, "dayfirst": True}, bn.read(data, dayfirst=True)):
        assert_clean_result(example, example.run(source))
    path.write_text(text(data.assign(born="25/12/1990")))
    assert_clean_result(example, example.run(path))


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return bn.read(tmp_path / "t.csv", **options)


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;b\n1,234;1\n12,500;2", {}, [1.234, 12.5]),
        ('a,b\n"1,234",1\n12,2', {}, [1234, 12]),
        ("a;b\n1.234;1,5\n12.500;2", {}, [1234, 12500]),
        ("a;b\n1.234;1.5\n12.500;2", {}, [1.234, 12.5]),
        ("a;b\n1.234;1\n12.500;2", {"decimal": ","}, [1234, 12500]),
        ("a\tb\n1,234\t1\n12,500\t2", {}, ["1,234", "12,500"]),
        ("a;b\n1.5;1\n1,5;2", {}, ["1.5", "1,5"]),
        ('a,b\n"1,23,456",1\n1\'000,2', {}, [123456, 1000]),
        ("a,b\n007,1\n7,2", {}, ["007", "7"]),
        ('a,b\n="007",1\n="010",2', {}, ["007", "010"]),
        ("a,b\n1e3,1\n-.5,2", {}, [1000, -0.5]),
        ("a,b\nNone,1\nMild,2", {}, ["None", "Mild"]),
        ("a,b\nF,1\nF,2", {}, ["F", "F"]),
        ("a,b\n-99,1\n5,2", {"na": [-99]}, [np.nan, 5]),
        ("a,b\n1.10,1\n1.1,2", {"text": "a"}, ["1.10", "1.1"]),
        ("x,y\n1,2\na,b\n3,4", {"header": 3}, [3]),
        ("a\n1\n2", {}, [1, 2]),
        ("a,b\nМосква,1\nНовосибирск,2".encode("cp1251"), {"encoding": "cp1251"}, ["Москва", "Новосибирск"]),  # noqa: RUF001
    ],
)
def test_values_are_read_as_meant(tmp_path, content, options, expected):
    assert read(tmp_path, content, **options)["a"].tolist() == pytest.approx(expected, nan_ok=True)


def test_a_guessed_code_page_is_said(tmp_path):
    with pytest.warns(bn.BayesnuisWarning, match='read as cp1252, giving "Zürich"'):
        read(tmp_path, "a,b\nZürich,1".encode("cp1252"))


def test_doubts_are_raised_only_where_a_column_is_used(tmp_path):
    example = EXAMPLES["pairwise"]
    data = example.data.assign(
        site="1." + example.data.site.astype(str), score=example.data.grade, age=1000 + example.data.index
    )
    table = read(tmp_path, text(data.assign(age=data.age.map("{:,}".format), site=example.data.site), "\t"))
    with pytest.raises(bn.DataError, match=r'"age" holds 1,000.*decimal=","'):
        example.run(table)
    assert example.run(table, covariates=["sex"]).tidy()["estimate"].notna().all()
    with pytest.raises(bn.DataError, match=r'1\.1 and 1\.10.*text=\["site"\]'):
        example.run(read(tmp_path, text(data)))


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_value_labels_keep_their_order_and_their_codes(kind, tmp_path):
    example, path = EXAMPLES["pairwise"], tmp_path / f"t.{kind}"
    labels = {
        "grade": dict(enumerate(["poor", "fair", "good", "best"])),
        "arm": {0: "Usual", 1: "New"},
        "age": {int(example.data.age.round()[0]): "unknown"},
    }
    getattr(pyreadstat, f"write_{kind}")(example.data.round({"age": 0}), path, variable_value_labels=labels)
    table = bn.read(path)
    assert (table.grade.cat.categories.tolist(), table.grade.cat.ordered) == (["poor", "fair", "good", "best"], True)
    with pytest.raises(bn.DataError, match="Say which of them means treated"):
        example.run(path)
    fit = example.run(path, treated="New")
    pd.testing.assert_frame_equal(fit.tidy(), example.run(example.data.round({"age": 0})).tidy())
    assert any('"unknown"' in note and "na" in note for note in fit.notes)


def test_r_factors_keep_their_levels(tmp_path):
    grades = pd.Categorical(["good", "poor", None], ["poor", "good"])
    rdata.write_rda(
        tmp_path / "t.rda", {"first": pd.DataFrame({"grade": grades}), "second": pd.DataFrame({"x": [1.5]})}
    )
    assert bn.read(tmp_path / "t.rda", sheet="first").grade.cat.categories.tolist() == ["poor", "good"]
    with pytest.raises(bn.DataError, match=r'holds 2 data frames. Choose from "first", "second"'):
        bn.read(tmp_path / "t.rda")


def test_a_workbook_with_several_tables_needs_a_sheet(tmp_path):
    mixed = pd.DataFrame(
        {"a": [1.234, "2,5", "NA"], "b": [pd.Timestamp("2021-01-31"), "5 Feb 2021", None], "c": [True, "no", 1]}
    )
    with pd.ExcelWriter(path := tmp_path / "t.xlsx") as book:
        mixed[["c"]].to_excel(book, sheet_name="Codes", index=False)
        mixed.to_excel(book, sheet_name="Data", index=False)
    with pytest.raises(bn.DataError, match=r'2 sheets. Choose from "Codes", "Data".*sheet='):
        bn.read(path)
    for sheet in ("Data", 1):
        table = bn.read(path, sheet=sheet)
        assert table.a.tolist()[:2] == [1.234, 2.5]
        assert (table.b.dt.day.tolist()[:2], table.c.tolist()) == ([31, 5], [True, False, True])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"a,b\n1,2\n1,5,2\n", "3 values in row 3, but 2 column names"),
        (b'a,b\n1,2\n"x,1\n2,2\n3,3\n4,4', "quotation mark"),
        (gzip.compress(b"a,b\n1,2\n" * 99)[:-9], "cannot be read"),
        (zipped("a,b\n1,2", "one.csv", "two.csv"), "holds 2 files"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not a table|not text"),
        (b"PK\x03\x04 cut", "cannot be read"),
        (b"PAR1 cut", "cannot be read"),
    ],
    ids=range(8),
)
def test_broken_files_are_refused(tmp_path, content, message):
    with pytest.raises(bn.DataError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(content, "t.csv")], ids=["gzip", "zip"])
def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(unpacking, "MAX_BYTES", 10_000)
    with pytest.raises(bn.DataError, match="unpacks to over the limit"):
        read(tmp_path, pack(b"a,b\n" * 10_000))


def test_a_stray_cell_far_away_is_refused(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "a", "b"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(bn.DataError, match="Delete stray cells"):
        bn.read(tmp_path / "t.xlsx")
