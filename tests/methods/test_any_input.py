"""The traps that every analysis must avoid, and random small tables, which must never raise another library's error."""

import copy
import inspect
import warnings

import numpy as np
import pandas as pd
import pytest

import bayesnuis as bn
from tests.analyses import CROSS_FITTED, EXAMPLES, assert_clean_result, bayesian

every = pytest.mark.parametrize("example", EXAMPLES.values(), ids=EXAMPLES)


@every
def test_order_index_and_unused_gaps_do_not_matter_and_the_table_is_untouched(example):
    data = example.data.sample(frac=1, random_state=0).assign(unused=np.nan)
    data = data.set_axis(pd.Index(np.arange(len(data)) // 2, name=example.cluster))
    before = data.copy()
    fit = example.run(data.assign(**{example.treatment: data[example.treatment] == 1}))
    assert_clean_result(example, fit)
    assert fit.predictions.index.equals(data.index)
    example.run(data)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("name", CROSS_FITTED)
def test_the_same_seed_gives_the_same_result_and_numpys_generator_is_left_alone(name):
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    again = EXAMPLES[name].bayesian(EXAMPLES[name].data.iloc[::-1])
    pd.testing.assert_frame_equal(again.tidy(), bayesian(name).tidy(), check_exact=True)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


@every
@pytest.mark.parametrize("labels", [(1, 2), ("Placebo", "Drug"), ("Drug", "Placebo")])
def test_which_arm_is_treated_is_never_guessed(example, labels):
    data = example.data.assign(
        **{example.treatment: pd.Categorical.from_codes(example.data[example.treatment], labels)}
    )
    with pytest.raises(bn.DataError, match="Say which of them means treated"):
        example.run(data)
    assert_clean_result(example, example.run(data, treated=labels[1]))


@every
def test_a_whole_cluster_with_gaps_is_refused_or_dropped_with_a_count(example):
    lost = example.data[example.cluster] == 2
    data = example.data.assign(age=example.data.age.mask(lost))
    with pytest.raises(bn.DataError, match=rf'"age" \({lost.sum()}\)'):
        example.run(data)
    fit = example.run(data, missing="drop")
    pd.testing.assert_frame_equal(fit.tidy(), example.run(data[~lost]).tidy())
    assert any("removes 1 whole cluster: 2" in note for note in fit.notes)


@pytest.mark.parametrize("name", CROSS_FITTED)
def test_a_level_seen_in_one_fold_and_any_column_name_work_in_the_bayesian_model(name):
    example = EXAMPLES[name]
    odd = {column: f"{column} (%), / a::b `{k}` $" for k, column in enumerate(example.data)}
    data = example.data.assign(sex=np.where(example.data.index == 3, "other", example.data.sex.astype(str)))

    def renamed(value):
        if isinstance(value, dict):
            return {key: renamed(own) for key, own in value.items()}
        return [renamed(own) for own in value] if isinstance(value, list) else odd.get(value, value)

    fit = example.bayesian(data.rename(columns=odd), **renamed(example.arguments))
    np.testing.assert_allclose(fit.tidy()["estimate"], example.bayesian(data).tidy()["estimate"])
    assert {variable.name for variable in fit.model().free_RVs} <= set(fit.posterior()["posterior"].data_vars)
    assert [dim for dim in fit.model().coords if "," in dim] == []  # pm.sample with nutpie fails on them


@every
def test_a_misspelt_column_gets_a_suggestion_and_an_id_is_no_covariate(example):
    with pytest.raises(bn.DataError, match='Did you mean "age"'):
        example.run(covariates=["Age"])
    with pytest.raises(bn.DataError, match="leave it out if it is an identifier"):
        example.run(example.data.assign(sex="P" + example.data.index.astype(str)))


@pytest.mark.parametrize("example", [e for e in EXAMPLES.values() if e.time], ids=lambda e: e.name)
def test_time_is_never_alphabetical_and_never_a_continuous_column(example):
    assert_clean_result(
        example, example.run(example.data.assign(**{example.time: "P" + (4 * example.data[example.time]).astype(str)}))
    )
    for copies in (1, 300):
        data = pd.concat([example.data] * copies)
        with pytest.raises(bn.DataError):
            example.run(data.assign(**{example.time: np.random.default_rng(0).random(len(data))}))


ODD_VALUES = [np.nan, np.inf, -1, 0, 2, 1e12, 1e-12, "", "x", None, True, pd.Timestamp("2020-01-01"), [1]]
ODD_ARGUMENTS = [
    None,
    0,
    1,
    -1,
    2,
    2.5,
    np.nan,
    "",
    "age",
    "none",
    True,
    [],
    [None],
    ["age", "age"],
    {},
    {"a": 1},
    object(),
]


def spoiled(example, rng):
    """A few clusters and rows of the table, with up to two things done to it."""
    data, clusters = example.data, example.data[example.cluster]
    data = data[clusters.isin(rng.choice(clusters.unique(), rng.integers(1, 16)))].sample(
        frac=rng.choice([0.3, 0.7, 1]), random_state=rng
    )
    for name in rng.choice(data.columns, rng.integers(3)):
        column, change = data[name].astype(object).to_numpy(copy=True), rng.integers(6)
        if change == 0 and len(data):
            column[rng.integers(len(data))] = ODD_VALUES[rng.integers(len(ODD_VALUES))]
        elif change == 1:
            column = np.resize(column[: rng.integers(1, 3)], len(column))
        elif change == 2:
            column = data[rng.choice(data.columns)].to_numpy()
        elif change == 3:
            column = pd.to_numeric(data[name].map(str), errors="coerce") * rng.choice([1e-30, 1e30, -1])
        else:
            column = rng.permutation(column) if change == 4 else rng.random(len(column)) < 0.05
        data = data.assign(**{name: pd.Series(column, data.index).infer_objects()})
    return data


def assert_finite_or_explained(call):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bn.BayesnuisWarning)
            fit = call()
            table, _ = fit.tidy(), fit.summary()
    except bn.BayesnuisError:
        return
    assert np.isfinite(table[["estimate", "std_error"]].to_numpy(float)).all() or fit.notes


@every
@pytest.mark.parametrize("batch", range(2))
def test_any_small_table_gives_a_result_or_our_own_error(example, batch):
    for seed in range(60 * batch, 60 * batch + 60):
        data = spoiled(example, np.random.default_rng(seed))
        run = example.bayesian if example.name in CROSS_FITTED and seed % 6 == 0 else example.run
        assert_finite_or_explained(lambda run=run, data=data: run(data))


@every
def test_any_argument_gives_a_result_or_our_own_error(example):
    for name in list(inspect.signature(getattr(bn, example.name)).parameters)[1:]:
        for value in ODD_ARGUMENTS if name != "n_jobs" else [None, 0, 1.5, "a"]:
            assert_finite_or_explained(lambda name=name, value=value: example.run(**{name: copy.copy(value)}))
