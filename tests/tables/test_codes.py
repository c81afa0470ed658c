"""Codes that are not measurements, and labels that look like something else."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bayesnuis as bn
from bayesnuis.tables.codes import missing_codes
from tests.analyses import EXAMPLES, assert_clean_result
from tests.helpers import ignoring, numbers
from tests.methods.pairwise.example import compare, make_parallel
from tests.wedge.trials import analyse, make_trial

every = pytest.mark.parametrize("example", EXAMPLES.values(), ids=EXAMPLES)
labelled = pytest.mark.parametrize(
    ("suffix", "write"), [("sav", pyreadstat.write_sav), ("dta", pyreadstat.write_dta)], ids=["SPSS", "Stata"]
)
DATA, BINARY, RNG = make_trial().drop(columns="start"), make_trial(family="binary"), np.random.default_rng(0)
SCORES = DATA.assign(y=(2 * DATA.y + 4).round().clip(0, 10))


def warnings_of(run):
    with pytest.warns(bn.BayesnuisWarning) as caught:
        run()
    return " ".join(str(own.message) for own in caught)


@every
@pytest.mark.parametrize("code", [-99, 999])
def test_an_undeclared_code_is_warned_of_in_every_analysis(example, code):
    data = example.data.assign(age=np.resize([3, 0, 7, 10, 1, 5, 2, code, 8, 9, 4], len(example.data)))
    said = warnings_of(lambda: example.strict(data))
    assert f'"age" holds {code} in' in said
    assert f'na={{"age": [{code}]}}' in said


@pytest.mark.parametrize(
    "values",
    [
        np.arange(101),
        np.append(RNG.integers(18, 90, 300), 99),
        np.append(RNG.poisson(1, 300), 9),
        np.append(RNG.lognormal(5, 1, 300).round(), 999),
        np.append(RNG.normal(0, 40, 300).round(), -99),
        np.repeat([-1, 0, 1], 20),
        np.repeat([0, 9], 20),
    ],
    ids=["percent", "age", "count", "cost", "change", "signs", "two values"],
)
def test_real_values_are_not_taken_for_codes(values):
    assert missing_codes(values.astype(float)) == []


def test_codes_may_be_declared_by_column(tmp_path):
    coded = SCORES.assign(y=SCORES.y.mask(SCORES.index % 20 == 3, 99), age=SCORES.age.mask(SCORES.index == 5, 1.5))
    coded.to_csv(tmp_path / "t.csv", index=False)
    for source in (coded, tmp_path / "t.csv"):
        table = bn.read(source, na={"y": [99, 1.5]})
        assert table.isna().sum()[["y", "age"]].tolist() == [20, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"na": {"yy": [99]}}, 'na names "yy", which is not a column'),
        ({"na": {"y": {"a": 1}}}, "flat list"),
        ({"na": [[99]]}, "flat list"),
        ({"text": {"y": 1}}, "flat list"),
        ({"sheet": ["a"]}, "sheet="),
        ({"dayfirst": "no"}, "True or False"),
    ],
)
def test_arguments_of_other_shapes_are_refused(options, message):
    with pytest.raises(bn.DataError, match=message):
        bn.read(DATA, **options)


@labelled
def test_labelled_yes_and_no_keep_the_effects_sign(tmp_path, suffix, write):
    path, labels = tmp_path / f"t.{suffix}", {"y": {1: "Yes", 2: "No"}, "on": {1: "Care bundle", 2: "Usual"}}
    write(BINARY.assign(y=2 - BINARY.y, on=2 - BINARY.on), path, variable_value_labels=labels)
    for treated in (1, "Care bundle"):
        np.testing.assert_allclose(numbers(analyse(path, treated=treated)), numbers(analyse(BINARY)))


@labelled
@pytest.mark.parametrize("whole_scale", [True, False])
def test_a_label_for_no_answer_is_named(tmp_path, suffix, write, whole_scale):
    path, labels = tmp_path / f"t.{suffix}", {k: f"Level {k}" for k in (range(11) if whole_scale else (0, 10))}
    write(SCORES, path, variable_value_labels={"y": labels})
    np.testing.assert_allclose(numbers(analyse(path)), numbers(analyse(SCORES)))

    refused = SCORES.index % 20 == 3
    write(SCORES.assign(y=SCORES.y.mask(refused, 99)), path, variable_value_labels={"y": labels | {99: "Refused"}})
    assert '99 = "Refused"' in warnings_of(lambda: analyse(path))
    with ignoring("Dropped"):
        fit = analyse(bn.read(path, na={"y": [99]}), missing="drop")
    np.testing.assert_allclose(numbers(fit), numbers(analyse(SCORES[~refused])))


@pytest.mark.parametrize("spell", [int, str])
def test_ordered_levels_that_are_numbers_are_subtracted_as_such(spell):
    data = make_parallel(20, 10).assign(dose=lambda d: d.grade.map({0: 0, 1: 10, 2: 50, 3: 100}))
    factor = pd.Categorical(data.dose.map(spell), [spell(k) for k in (0, 10, 50, 100)], ordered=True)
    fits = (compare(own, {"difference": "dose"}) for own in (data, data.assign(dose=factor)))
    np.testing.assert_allclose(*map(numbers, fits))


@pytest.mark.parametrize(("mark", "separator"), [(".", ","), (".", ";"), (",", ";"), (",", "\t"), (".", "\t")])
def test_marks_that_may_group_thousands_raise_the_doubt(tmp_path, mark, separator):
    data = DATA.assign(y=(1000 + 150 * DATA.y).round().astype(int), age=(10 * DATA.age).astype(int))
    written = data.assign(y=data.y.map("{:,}".format).str.replace(",", mark))
    written.to_csv(path := tmp_path / "t.csv", sep=separator, index=False)
    with pytest.raises(bn.DataError, match=r'"y" holds 1[.,]\d{3}, .* decimal='):
        analyse(path)
    fit = analyse(bn.read(path, decimal=",."[mark == ","]))
    np.testing.assert_allclose(numbers(fit), numbers(analyse(data)))


def test_three_decimals_alone_raise_no_doubt(tmp_path):
    (tmp_path / "t.csv").write_text("a,b\n1.144,1\n2.500,2\n3,3\n")
    assert bn.read(tmp_path / "t.csv").a.tolist() == [1.144, 2.5, 3]


@pytest.mark.parametrize("saved", [False, True])
def test_a_numeric_covariate_with_text_in_it(tmp_path, saved):
    data, odd = DATA.assign(age=(45 + 10 * DATA.age).round()), DATA.index == 7

    def run(age, **arguments):
        data.assign(age=age).to_csv(tmp_path / "t.csv", index=False)
        return analyse(tmp_path / "t.csv" if saved else data.assign(age=age), **arguments)

    texts = data.age.astype(int).astype(str)
    for percentages in (texts + "%", texts.mask(odd, texts + " %")):
        np.testing.assert_allclose(numbers(run(percentages)), numbers(analyse(data)))
    for gap in ("na", "Na", "N/a"):
        with pytest.raises(bn.DataError, match=r'missing in 1 of .* "age"'):
            run(texts.mask(odd, gap))
    for stray in ("45 y", "?", "<18"):
        with pytest.raises(bn.DataError, match=f'"age" holds numbers stored as text .*"[{stray}]+"'):
            run(texts.mask(odd, stray))


@every
def test_ids_that_differ_only_in_zeros_are_kept_apart_and_named(example):
    ids = example.data[example.cluster].astype(str)
    first, second = ids.unique()[:2]
    data = example.data.assign(**{example.cluster: ids.replace({second: "0" + first})})
    said = warnings_of(lambda: example.strict(data))
    assert f'"{first}"' in said
    assert f'"0{first}"' in said
    assert example.run(data).data[example.cluster].nunique() == ids.nunique()


@pytest.mark.parametrize(("label", "message"), [("\uff11", "kept apart"), ("#REF!", "missing"), ("#DIV/0!", "missing")])
def test_a_full_width_id_or_a_spreadsheets_error_does_not_pass_as_a_new_cluster(label, message):
    data = DATA.assign(ward=DATA.ward.astype(str).mask(DATA.ward == 2, label))
    assert message in warnings_of(lambda: analyse(data))


@every
@pytest.mark.parametrize("label", ["Total", "TOTAL:", "Grand total", "Subtotal", "1 total"])
def test_a_row_of_totals_is_refused(example, label):
    last = example.data.tail(1).assign(**{example.cluster: label})
    with pytest.raises(bn.DataError, match=f'Row {len(example.data) + 1} has "{label}"'):
        example.run(pd.concat([example.data, last]), missing="drop")


def test_an_unlabelled_sum_is_warned_of_and_a_real_name_is_not():
    assert "is the sum of all the rows above" in warnings_of(
        lambda: analyse(pd.concat([SCORES, SCORES.tail(1).assign(y=SCORES.y.sum())]))
    )
    example = EXAMPLES["stepped_wedge"]
    wards = example.data.ward.astype(str).replace({"3": "Total Care Clinic"})
    assert_clean_result(example, example.strict(example.data.assign(ward=wards)))


@pytest.mark.parametrize("column", ["y", "month"])
def test_text_like_a_vast_exponent_is_refused_and_crashes_nothing(column):
    with pytest.raises(bn.DataError, match="81e3104049863b72"):
        analyse(DATA.assign(**{column: DATA[column].astype(str).mask(DATA.index == 3, "81e3104049863b72")}))
