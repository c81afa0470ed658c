"""save and load: everything comes back, rows only on request, and bad files are refused."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesnuis as bn
from bayesnuis.storage import archive as storage
from tests.analyses import CROSS_FITTED, EXAMPLES, bayesian
from tests.helpers import ignoring
from tests.wedge.trials import make_trial, quick_bayes

SAVED = Path(__file__).parents[1] / "saved"


def tables(fit, name):
    with ignoring():
        weights = np.arange(len(fit.vcov())) + 1
        shared = [fit.tidy(0.9, True), fit.vcov(), fit.contrast(weights), fit.with_correction("none").tidy()]
        return [*shared, fit.diagnostics(), *EXAMPLES[name].extras(fit)]


def lines(figure):
    return [line.get_xydata().tolist() for axes in figure.axes for line in axes.lines]


@pytest.mark.parametrize("name", EXAMPLES)
def test_everything_comes_back_even_when_saved_twice(name, tmp_path):
    fit = bayesian(name)
    loaded = bn.load(bn.load(fit.save(tmp_path / "first")).save(tmp_path / "second"))
    assert (type(loaded), loaded.summary(), loaded.notes, loaded.seed) == (
        type(fit),
        fit.summary(),
        fit.notes,
        fit.seed,
    )
    for ours, theirs in zip(tables(fit, name), tables(loaded, name), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-12)
    assert lines(loaded.plot()) == lines(fit.plot())
    if name in CROSS_FITTED:
        assert lines(loaded.plot_diagnostics()) == lines(fit.plot_diagnostics())
        assert loaded.posterior(fold=1)["posterior"].equals(fit.posterior(fold=1)["posterior"])


def test_participants_rows_are_stored_only_on_request(tmp_path):
    data = make_trial().assign(id=lambda d: "Patient " + d.id.astype(str)).set_axis(np.arange(384)[::-1] * 2)
    fit = quick_bayes(data, individual="id")
    without, whole = (fit.save(tmp_path / str(rows), rows=rows) for rows in (False, True))

    def holds_rows(path):
        with zipfile.ZipFile(path) as archive:
            content = b"".join(map(archive.read, archive.namelist()))
        return [b"Patient" in content, *(data[name].to_numpy()[7].tobytes() in content for name in ("y", "age"))]

    assert (holds_rows(without), holds_rows(whole)) == ([False] * 3, [True] * 3)
    assert holds_rows(bn.load(whole).save(tmp_path / "again")) == [False] * 3
    pd.testing.assert_frame_equal(bn.load(whole).predictions, fit.predictions)
    pd.testing.assert_frame_equal(bn.load(whole).data, data[fit.data.columns])
    assert bn.load(whole).posterior()["posterior"].equals(fit.posterior()["posterior"])
    loaded = bn.load(without)
    for call, message in [
        (lambda: loaded.predictions, "rows=True"),
        (loaded.model, "no pm.Model"),
        (loaded.prior_sensitivity, "cannot be refitted"),
        (bn.load(fit.save(tmp_path / "small", posteriors=False)).posterior, "posteriors=False"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            call()


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2021-01-01", periods=4, freq="MS"),
        pd.date_range("2021-01-01", periods=4, tz="Europe/Paris"),
        pd.date_range("2021-01-01", periods=4).date,
        pd.period_range("2021Q1", periods=4, freq="Q"),
        pd.to_timedelta([1, 2, 3, 4], "D"),
        pd.interval_range(0, 4),
        [0.5, 1.5, 2.5, 3.5],
        ["Jan", "Feb", "Mar", "Apr"],
    ],
    ids=lambda labels: str(labels[0]),
)
def test_labels_keep_their_types(labels, tmp_path):
    example = EXAMPLES["stepped_wedge"]
    fit = example.run(example.data.assign(month=pd.Index(labels)[example.data.month - 1]), effect="period")
    loaded = bn.load(fit.save(tmp_path / "fit"))
    assert loaded.tidy()["period"].dropna().tolist() == fit.tidy()["period"].dropna().tolist()
    pd.testing.assert_frame_equal(loaded.contrast({labels[1]: 1}), fit.contrast({labels[1]: 1}))


@pytest.mark.parametrize("name", json.loads((SAVED / "1.json").read_text()))
def test_files_of_format_1_open_whole(name, tmp_path):
    fit = bn.load(SAVED / f"1-{name}.bayesnuis")
    expected = json.loads((SAVED / "1.json").read_text())[name]
    for table, numbers in zip(tables(fit, name), expected, strict=True):
        np.testing.assert_allclose(
            table.select_dtypes("float"),
            np.array(numbers, float).reshape(table.select_dtypes("float").shape),
            rtol=1e-3,
        )
    assert len(fit.predictions) == len(fit.data)
    assert fit.report(tmp_path / "report.html").stat().st_size > 10_000
    assert name not in CROSS_FITTED or len(fit.posterior()["posterior"].data_vars) > 3


@pytest.mark.parametrize("name", json.loads((SAVED / "2.json").read_text()))
def test_files_of_format_2_open_whole(name, tmp_path):
    fit = bn.load(SAVED / f"2-{name}.bayesnuis")
    for member, numbers in json.loads((SAVED / "2.json").read_text())[name].items():
        found = pd.DataFrame(getattr(fit, member)()).select_dtypes("float")
        np.testing.assert_allclose(found, np.array(numbers, float), rtol=1e-9)
    assert fit.report(tmp_path / "report.html").stat().st_size > 10_000


def test_an_allocation_of_format_2_opens_whole():
    allocation = bn.load(SAVED / "2-allocation.bayesnuis")
    again = bn.allocate(
        allocation.table.drop(columns="arm"), [0, 1], cluster="site", balance=["beds"], keep=0.2, seed=7
    )
    pd.testing.assert_frame_equal(allocation.table, again.table)
    pd.testing.assert_frame_equal(allocation.kept, again.kept)
    assert allocation.score == again.score


def rewritten(source, target, changes):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, changes.get(name, bytes)(old.read(name)))
    return target


def test_cut_foreign_and_newer_files_are_refused(tmp_path, monkeypatch):
    good, bad = EXAMPLES["pairwise"].run().save(tmp_path / "good"), tmp_path / "bad"
    content, pickled = good.read_bytes(), io.BytesIO()
    for size in (0, 10, len(content) // 2, len(content) - 5):
        bad.write_bytes(content[:size])
        with pytest.raises(bn.DataError, match="cut short"):
            bn.load(bad)
    np.save(pickled, np.array([{}]), allow_pickle=True)
    for changes, message in [
        ({"result.json": lambda text: text.replace(b'"version": 2', b'"version": 3')}, "newer bayesnuis"),
        ({"result.json": lambda text: text.replace(b"bayesnuis result", b"other")}, "not a saved"),
        ({"result.json": lambda text: text.replace(b'"record": "inference"', b'"record": "os.system"')}, "damaged"),
        ({"result.json": lambda _: b"[" * 100_000}, "damaged"),
        ({"arrays/0.npy": lambda _: pickled.getvalue()}, "does not hold numbers"),
        ({"arrays/0.npy": lambda array: array[:-8]}, "damaged"),
    ]:
        with pytest.raises(bn.DataError, match=message):
            bn.load(rewritten(good, bad, changes))
    with pytest.raises(bn.DataError, match="is not a file"):
        bn.load(tmp_path / "absent")
    with pytest.raises(bn.DataError, match=r"Open it with bn\.load"):
        bn.read(good)
    monkeypatch.setattr(storage, "MAX_BYTES", 100)
    with pytest.raises(bn.DataError, match="unpacks to"):
        bn.load(good)


def test_a_flipped_byte_never_changes_a_number(tmp_path):
    fit, rng = EXAMPLES["lago"].run(), np.random.default_rng(0)
    content = fit.save(tmp_path / "good").read_bytes()
    for place in rng.integers(len(content), size=150):
        (tmp_path / "bad").write_bytes(content[:place] + bytes([content[place] ^ 0x10]) + content[place + 1 :])
        try:
            loaded = bn.load(tmp_path / "bad")
        except bn.DataError:
            continue
        assert loaded.summary() == fit.summary()


def test_an_interrupted_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    (tmp_path / "fit").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        EXAMPLES["lago"].run().save(tmp_path / "fit")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit", "old")]
    with pytest.raises(bn.DataError, match="cannot be written"):
        EXAMPLES["lago"].run().save(tmp_path / "absent" / "fit")
