"""The call, the figures' fonts, Word and Excel, older files, and plans of several analyses."""

import base64
import io
import json
import re
import warnings
from pathlib import Path

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from typer.testing import CliRunner

import bayesnuis as bn
from bayesnuis.cli import app
from bayesnuis.results import figures, fonts
from bayesnuis.results.paper.call import source
from bayesnuis.results.report import in_columns
from tests.results.paper.test_tables import PARALLEL, parallel

HOSTILE = '=HYPERLINK("x")<b>&\x07'
SHARED = 'analysis = "cluster_trial"\ndata = "trial.csv"\ncluster = "site"\ntreatment = "arm"\nnuisance = "none"\n'
TWO = '[analyses.Cured]\noutcome = "y"\n[analyses."=Age"]\nanalysis = "pairwise"\ncontrast = {outcome = "age"}\n'


def test_the_call_runs_and_gives_the_same_numbers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parallel().rename(columns={"age": 'it\'s "age"'}).to_csv("trial.csv", index=False)
    model = bn.Bayes(draws=100, scale={"cluster": np.float64(2)})
    changes = {"nuisance": model, "outcome": 'it\'s "age"', "covariates": pd.Index(["sex"]), "folds": np.int64(2)}
    fit = bn.cluster_trial(tmp_path / "trial.csv", **PARALLEL | changes).with_correction("none")
    assert str(tmp_path) not in fit.call()
    pd.testing.assert_frame_equal(eval(fit.call(), {"bn": bn}).tidy(), fit.tidy())


@pytest.mark.parametrize(
    "value", [(1,), {2012: 0.5, float("inf"): 0.5}, "a\\b\n", [None, True], pd.Timestamp("2020-01-02")]
)
def test_plain_data_is_written_as_it_reads(value):
    assert eval(source(value), {"pd": pd}) == value


@pytest.mark.parametrize("names", [pd.Series(["a", "b"]), {"a": 1, "b": 2}.keys(), {"b", "a"}, np.array(["a", "b"])])
def test_any_collection_of_names_is_written_as_a_list(names):
    assert source(names) == '["a", "b"]'


def test_word_and_excel_keep_users_text_as_text(tmp_path):
    fit = bn.cluster_trial(parallel().rename(columns={"age": HOSTILE}), **PARALLEL, covariates=[HOSTILE])
    label = HOSTILE.replace("\x07", "\\x07") + ", mean (SD)"
    book = openpyxl.load_workbook(fit.report(tmp_path / "report.xlsx"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert {cell.data_type for cell in cells} == {"s", "n"}
    assert label in [cell.value for cell in cells]
    notes = {about.value: text for about, text in book["Notes"].iter_rows()}
    assert notes["Estimand"].value
    assert notes["Methods"].alignment.wrap_text
    numbers = pd.read_excel(tmp_path / "report.xlsx", "Numbers")
    assert numbers["estimate"].tolist() == pytest.approx(fit.tidy()["estimate"].tolist(), rel=1e-14)

    document = docx.Document(fit.report(tmp_path / "report.DOCX"))
    assert label in [cell.text for table in document.tables for row in table.rows for cell in row.cells]
    assert fit.methods_paragraph() in [paragraph.text for paragraph in document.paragraphs]


def test_a_wide_table_is_split_with_its_first_column_and_loses_nothing():
    rows = [[f"{row}-{column}".ljust(20) for column in range(15)] for row in range(3)]
    blocks = list(in_columns(rows))
    assert len(blocks) > 1
    assert [[rows[k][0], *(cell for block in blocks for cell in block[k][1:])] for k in range(3)] == rows


def test_other_scripts_reach_the_browser_as_text(tmp_path):
    fit = bn.cluster_trial(
        parallel().rename(columns={"arm": "治疗", "y": "परिणाम"}),
        **PARALLEL | {"treatment": "治疗", "outcome": "परिणाम"},
    )
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)', fit.report(tmp_path / "a.html").read_text("utf-8"))
    texts = [base64.b64decode(image).decode() for image in images]
    assert ["治疗" in text for text in texts] == [True, True]
    assert "परिणाम" in texts[1]
    assert fit.plot()._repr_png_() is None


@pytest.mark.parametrize(("label", "warns"), [("Ærø, Ελλάδα, Київ", False), ("\u2c00\U00013000\U0010fffd", True)])
def test_a_figure_warns_only_if_no_font_has_its_characters(label, warns, monkeypatch):
    monkeypatch.setattr(fonts, "_installed", list)
    figure, axes = figures.new_figure()
    axes.set_title(label)
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        figure.savefig(io.BytesIO())
    assert {"No installed font" in str(own.message) for own in raised} == ({True} if warns else set())


def test_an_installed_font_fills_in_for_the_default():
    families, lacking = fonts.fallbacks(frozenset("\U0001d49c"))  # matplotlib ships STIX, which has it
    assert (len(families), lacking) == (1, frozenset())


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "saved").glob("1-*.bayesnuis")), ids=lambda p: p.stem
)
def test_a_result_of_format_1_says_what_it_lacks(path, tmp_path):
    fit = bn.load(path)
    for lacking in (fit.baseline_table, fit.outcome_table, fit.flow, fit.priors, fit.call):
        with pytest.raises(bn.DataError, match="saved before it had"):
            lacking()
    with pytest.warns(bn.BayesnuisWarning, match="saved before it had its unadjusted estimate"):
        assert len(fit.effect_table())
    assert "Standard errors came from" in fit.methods_paragraph()
    assert "no baseline table, outcome table or flow" in next(fit._participants()).text


def run(folder, plan, *options):
    parallel().to_csv(folder / "trial.csv", index=False)
    (folder / "plan.toml").write_text(plan)
    return CliRunner().invoke(app, ["run", str(folder / "plan.toml"), *options])


def test_a_plan_of_several_analyses_gives_one_report(tmp_path):
    out = tmp_path / "out"
    done = run(tmp_path, SHARED + TWO, "--out", str(out), "--excel", "--format", "json")
    assert done.exit_code == 0, done.output
    shared = {"cluster": "site", "treatment": "arm", "nuisance": "none"}
    fits = [bn.cluster_trial(parallel(), **PARALLEL), bn.pairwise(parallel(), **shared, contrast={"outcome": "age"})]
    printed, table = json.loads(done.stdout)["analyses"], pd.read_csv(out / "estimates.csv")
    for place, (name, fit) in enumerate(zip(("Cured", "=Age"), fits, strict=True), 1):
        expected = pytest.approx(fit.tidy()["estimate"].tolist())
        assert [row["estimate"] for row in printed[name]["estimates"]] == expected
        assert table.loc[table["analysis"].str.endswith(name), "estimate"].tolist() == expected
        assert bn.load(out / f"result-{place}.bayesnuis").tidy()["estimate"].tolist() == expected
    assert table["analysis"].iloc[-1] == "'=Age"
    assert pd.read_excel(out / "report.xlsx", "Results")["Name"].unique().tolist() == ["Cured", "=Age"]
    assert (out / "report.html").read_text("utf-8").count("<h3>Methods</h3>") == 2


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (SHARED + 'covariate = ["sex"]\n' + TWO, 'none of its analyses takes. Did you mean "covariates"?'),
        (SHARED + TWO + "stratum = 1\n", 'in [analyses.=Age], has the key "stratum"'),
        (SHARED + "[[analyses]]\noutcome = 'y'\n", "a named table"),
        (SHARED + TWO.replace('"age"', '"aged"'), "Error: =Age: "),
        (SHARED + TWO + 'nuisance = {formula = "open(1)"}\n', "--trust-plan"),
    ],
)
def test_a_bad_plan_of_several_says_which_and_writes_nothing(plan, message, tmp_path):
    done = run(tmp_path, plan, "--out", str(tmp_path / "out"))
    assert (done.exit_code, message in done.output, (tmp_path / "out").exists()) == (2, True, False)


def test_the_tables_of_a_format_2_file_open_whole():
    saved = Path(__file__).parents[2] / "saved"
    fit, expected = bn.load(saved / "2-paper.bayesnuis"), json.loads((saved / "2-paper.json").read_text())
    for name in ("baseline_table", "outcome_table", "effect_table", "flow", "priors"):
        assert getattr(fit, name)().to_numpy().tolist() == expected[name]
    assert fit.call() == expected["call"]
