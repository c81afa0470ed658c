"""A report, and a result saved without rows, hold no single person's values."""

import io
import re
import zipfile

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import bayesnuis as bn
from bayesnuis.results.checks import _binned
from bayesnuis.results.privacy import Redaction, round_ends
from tests.analyses import CROSS_FITTED, EXAMPLES
from tests.helpers import ignoring, numbers
from tests.methods.lago.example import BINARY, staged

SECRET = "Kuru carrier"


def contents(*paths):
    """All the text in these files, and every number, whether written out or in an array."""
    texts, arrays = [], []
    for path in paths:
        if not zipfile.is_zipfile(path):
            texts.append(
                re.sub(
                    r"<svg.*?</svg>|base64,[^\"]*",
                    lambda m: " ".join(re.findall(r">([^<]+)<", m[0])),
                    path.read_text(),
                    flags=re.S,
                )
            )
            continue
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                if name.endswith(".npy"):
                    array = np.load(io.BytesIO(archive.read(name)))
                    (arrays if array.dtype.kind == "f" else texts).append(
                        array.ravel() if array.dtype.kind == "f" else str(array.tolist())
                    )
                else:
                    texts.append(archive.read(name).decode())
    text = "\n".join(texts)
    return text, np.concatenate([*arrays, np.array(re.findall(r"-?\d+\.\d{5,}", text), dtype=float)])


def leaked(found, values):
    found = np.sort(found[np.isfinite(found)])
    return [
        v for v in values if np.searchsorted(found, v - 1e-11 * abs(v)) < np.searchsorted(found, v + 1e-11 * abs(v))
    ]


@pytest.mark.parametrize("learner", [bn.Bayes(draws=100), LinearRegression()], ids=["bayes", "scikit"])
@pytest.mark.parametrize("name", CROSS_FITTED)
def test_planted_values_are_in_neither_file(tmp_path, name, learner):
    example, rng = EXAMPLES[name], np.random.default_rng(0)
    data, first = example.data, np.arange(len(example.data)) == 3
    data = data.assign(
        age=data.age + rng.random(len(data)),
        dose=np.where(np.roll(first, 9), 7.7312894, 0),
        condition=np.where(first, SECRET, np.resize(["Asthma", "Nil", "Nil"], len(data))),
        **{example.outcome: data[example.outcome] + 1e-3 * rng.random(len(data))},
    )
    fit = example.bayesian(data, covariates=["age", "dose", "condition"], nuisance=learner, folds=4)
    personal = [*data.age, *data[example.outcome], 7.7312894]
    with_rows = fit.save(tmp_path / "rows", rows=True)
    text, found = contents(with_rows)
    assert SECRET in text
    assert len(leaked(found, personal)) == len(personal)

    with ignoring():
        again = bn.load(with_rows).save(tmp_path / "again")
        np.testing.assert_allclose(numbers(bn.load(fit.save(tmp_path / "saved"))), numbers(fit), rtol=1e-12)
    text, found = contents(tmp_path / "saved", again, fit.report(tmp_path / "report.html"))
    assert SECRET not in text
    assert leaked(found, personal) == []


def test_lago_keeps_no_ones_own_dose_or_covariate(tmp_path):
    data = BINARY.assign(
        a1=BINARY.a1 + np.random.default_rng(0).random(len(BINARY)),
        region=np.where(np.arange(len(BINARY)) == 3, SECRET, "East"),
    )
    fit = staged(data, covariates=["w1", "region"], family="binomial")
    assert SECRET in contents(fit.save(tmp_path / "rows", rows=True))[0]
    text, found = contents(fit.save(tmp_path / "saved"), fit.report(tmp_path / "report.html"))
    assert SECRET not in text
    assert leaked(found, data.a1) == []
    with ignoring():
        np.testing.assert_allclose(bn.load(tmp_path / "saved").mean({"a1": 2, "a2": 1}), fit.mean({"a1": 2, "a2": 1}))


def test_a_bin_holds_ten_people_however_many_rows_each_has():
    people = np.arange(200) // 4
    means = _binned(np.where(people == 7, 5.0, 0), people, np.ones(200), np.where(people == 7, 5.0, 0))[1]
    assert means.tolist() == [0.1]
    assert len(_binned(np.arange(200.0), np.arange(200), np.ones(200))[0]) == 10


def test_only_rare_categories_are_replaced():
    redaction = Redaction({"g": {"1": "(rare 1)"}})
    assert (
        redaction.text("g=1:age, g=12, g=1.5, egg=1, C(g)[T.1]")
        == "g=(rare 1):age, g=12, g=1.5, egg=1, C(g)[T.(rare 1)]"
    )
    assert round_ends(18.37, 83.2) == (15, 85)
    assert round_ends(18.37, 83.2, outward=False) == (20, 80)
