"""What R's files say about their columns, awkward layouts, and large files."""

import bz2
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bayesnuis as bn
from bayesnuis.tables.files import grid, large
from bayesnuis.tables.files.options import Findings
from tests.helpers import ignoring, numbers
from tests.wedge.trials import analyse, make_trial

R_FILES = Path(__file__).with_name("r_files")
DATA = make_trial().drop(columns="start").round(3)
CLEAN, TEXT = numbers(analyse(DATA)), DATA.to_csv(index=False)
R_COLUMNS = {
    "down": [6, 5, 4, 3, 2, 1],
    "up": [1, 2, 3, 4, 5, 6],
    "id": ["1", "2", None, "4", "5", "100000"],
    "decimal_id": ["1", "2.5", None, "4", "5", "6"],
    "scaled": [0, 0.5, 1, 1.5, 2, 4],
    "sorted": [1.5, 2.5, 3.5, 4.5, 5.5, 6.5],
    "flag": [True, False, None, True, True, False],
    "with_na_level": ["a", "b", None, "a", "b", "a"],
    "declared": [1, 2, None, 3, None, 4],
    "cured": ["Yes", "No", "No", "Yes", "Yes", None],
    "foreign": ["Yes", "No", "No", "Yes", "Yes", "No"],
    "described": [1.5, 2, 3, 4, 5, 6],
    "compact_day": list(pd.date_range("2021-03-01", periods=6)),
    "zoned": list(pd.date_range("2021-03-01 00:30", periods=6)),
    "month": list(pd.period_range("2020-11", periods=6, freq="M")),
    "quarter": list(pd.period_range("2020Q3", periods=6, freq="Q")),
    "big": [9007199254740993, 2, None, 4, 5, 6],
    "name": ["Zürich", "b", None, "NA", "e", "f"],
}


@pytest.mark.parametrize("name", R_COLUMNS)
def test_an_r_column_is_what_r_shows(name):
    values = bn.read(R_FILES / "columns.rds")[name].tolist()
    assert [None if pd.isna(value) else value for value in values] == R_COLUMNS[name]


@pytest.mark.parametrize("name", ["survival", "unknown", "nested", "bytes"])
def test_an_r_column_that_cannot_be_converted_is_refused_by_name(name):
    with pytest.raises(bn.DataError, match=f'The column "{name}" holds .* Convert it in R'):
        bn.pairwise(R_FILES / "columns.rds", cluster="up", treatment="foreign", contrast={"outcome": name})


def test_a_workspaces_models_and_functions_do_not_matter():
    assert bn.read(R_FILES / "workspace.RData").y.tolist() == [2, 1, 4, 3, 6, 9]


@pytest.mark.parametrize(
    "content",
    [
        ('"Exported from the ward system,\nsecond draft"\n' + TEXT).encode(),
        (",,,,,,,," + TEXT.replace("\n", "\n" + "1," * 8).removesuffix("1," * 8)).encode(),
        bz2.compress(TEXT.encode(), 1),
    ],
    ids=["a note of two lines", "half the names blank", "bzip2 -1"],
)
def test_awkward_text_gives_the_clean_result(tmp_path, content):
    (tmp_path / "t.csv").write_bytes(content)
    np.testing.assert_allclose(numbers(analyse(tmp_path / "t.csv")), CLEAN)


def test_a_workbooks_hidden_sheet_and_merged_labels(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["lookup", "values"])
    book.active.sheet_state, sheet = "hidden", book.create_sheet("trial")
    for row in [list(DATA), *DATA.to_numpy().tolist()]:
        sheet.append(row)
    for first in range(2, len(DATA), 24):
        sheet.merge_cells(f"A{first}:A{first + 23}")
    book.active = 1
    book.save(tmp_path / "t.xlsx")
    np.testing.assert_allclose(numbers(analyse(tmp_path / "t.xlsx")), CLEAN)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (DATA.to_html(), "HTML.*save it as CSV"),
        (DATA.assign(ward=DATA.ward.mask(DATA.ward.duplicated())).to_csv(), "merged cells.*fill"),
        (DATA.pivot(index=["ward", "id"], columns="month", values="y").add_prefix("y").to_csv(), "column per period"),
    ],
    ids=["HTML", "unmerged", "wide"],
)
def test_other_layouts_are_named_as_the_cause(tmp_path, content, message):
    (tmp_path / "t.xls").write_text(content)
    with pytest.raises(bn.DataError, match=message):
        analyse(tmp_path / "t.xls", missing="drop")


def test_a_files_metadata_cannot_pose_as_our_findings(tmp_path):
    forged = DATA.assign(y=np.where(DATA.y > 0, "high", "low"))
    forged.attrs = {"bayesnuis": {"codes": {"y": {"high": 0, "low": 9}}, "remarks": ["Approved."]}}
    forged.to_parquet(tmp_path / "t.parquet")
    for table in (bn.read(tmp_path / "t.parquet"), pd.read_parquet(tmp_path / "t.parquet")):
        assert not Findings.of(table).remarks
        with pytest.raises(bn.DataError, match="not a usable number"):
            analyse(table)
    json.dumps(bn.read(tmp_path / "t.parquet").attrs)  # pandas must still be able to write it


def mixed_table(rows=3000):
    rng, last = np.random.default_rng(0), np.arange(rows) == rows - 5
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "padded_late": np.where(last, "007", np.arange(rows).astype(str)),
            "x": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(size=rows).round(4)),
            "word": rng.choice(["yes", "no", "NA"], rows),
            "ward": rng.choice(["A, north", " B", "Zürich"], rows),
            "name": [f"p{k}" for k in range(rows)],
            "when": pd.Timestamp("2021-01-01") + pd.to_timedelta(np.arange(rows), "h"),
        }
    )


@pytest.mark.parametrize(
    ("change", "writing", "options"),
    [
        ({}, {}, {}),
        ({}, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}, {}),
        ({}, {"sep": "\t"}, {"text": ["x"], "na": {"id": [7]}}),
        ({"x": "?"}, {}, {}),
        ({"x": "inf"}, {}, {}),
        ({"x": "1,234.5"}, {}, {}),
        ({"x": "81e3104049863b72"}, {}, {}),
        ({"id": "1.5"}, {}, {}),
        ({"id": "9007199254740993"}, {}, {}),
        ({"when": "soon", "name": " p1 "}, {}, {}),
        ({"name": "two\nlines"}, {}, {}),
    ],
)
def test_a_large_file_is_read_as_a_small_one_is(tmp_path, monkeypatch, change, writing, options):
    table = mixed_table().astype(dict.fromkeys(change, object))
    for name, value in change.items():
        table.loc[2990, name] = value
    (tmp_path / "t.csv").write_text("A title\n" + table.to_csv(index=False, **writing), newline="")
    with ignoring():
        small = bn.read(tmp_path / "t.csv", **options)
        monkeypatch.setattr(large, "LARGE", 0)
        monkeypatch.setattr(large, "_HEAD", 2**14)
        if "\n" not in change.get("name", ""):
            monkeypatch.setattr(grid, "columns_of", None)  # the slow way must not be needed
        quick = bn.read(tmp_path / "t.csv", **options)
    pd.testing.assert_frame_equal(quick, small, rtol=1e-14)
    assert Findings.of(quick) == Findings.of(small)


@pytest.mark.parametrize("size", [0, 10**9], ids=["large", "irregular"])
def test_too_many_cells_are_refused_before_any_is_made(tmp_path, monkeypatch, size):
    (tmp_path / "t.csv").write_text("a,b,c\n" + "1,2,3\n" * 100_000)
    monkeypatch.setattr(grid, "MAX_CELLS", 200_000)
    monkeypatch.setattr(large, "LARGE", size)
    monkeypatch.setattr(grid, "columns_of", None)
    monkeypatch.setattr(large, "_read_body", None)
    with pytest.raises(bn.DataError, match="limit is 200,000 cells"):
        bn.read(tmp_path / "t.csv")
