"""Seeded fuzzing of our own parsers. Clean input must be read, and from any other only our own errors may come.

`make fuzz` runs many more examples.
"""

import datetime
import inspect
import json
import os
import zipfile
from contextlib import suppress
from functools import cache

import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

import bayesnuis as bn
from bayesnuis.plans import read_plans
from bayesnuis.tables.dates import month_keys, read_dates
from bayesnuis.tables.periods import order_periods
from tests.analyses import EXAMPLES
from tests.helpers import ignoring
from tests.tables.test_reading import grouped, read, text
from tests.wedge.trials import make_trial

COUNT = int(os.environ.get("FUZZ_EXAMPLES", "200"))
FUZZ = settings(max_examples=COUNT, derandomize=True, deadline=None, database=None)
PIECES = [*',;\t| "\n\r.-+eE01:/=%', "12", "2021", "1,234", "Jan", "NA", "yes", "é", "\ufeff", "\0", "sep=", "²", "٣"]
PIECES += ["9" * 400]
PERIOD_PIECES = [*" .-/+_'0149", "10", "52", "20", "2020", "2021", "W", "Q", "H", "T", "I", "V", "Step", "Baseline"]
PERIOD_PIECES += ["Jan", "end", "st", "inf", "nan", "1e400", "²", "٣", "9" * 40]
DAYS = st.dates(datetime.date(1970, 1, 1), datetime.date(2060, 1, 1))
SCALARS = st.sampled_from([0, 1, -1, 2.5, 10**6, True, "", "y", "age", "ward", "none", "linear", "drop", "duration"])
VALUES = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["model", "formula", "path", "na", "outcome", "type_b", "y"]), inner, max_size=2
        )
    ),
    max_leaves=4,
)


def joined(pieces, most):
    return st.lists(st.sampled_from(pieces), max_size=most).map("".join)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


@FUZZ
@given(
    st.lists(st.tuples(st.integers(-999, 999), st.sampled_from(["a b", "x,y", 'q"r', "é;"])), min_size=2, max_size=5),
    st.sampled_from(",;\t|"),
    joined(PIECES, 40).map(str.encode) | st.binary(max_size=40),
    st.integers(0, 60),
)
def test_a_table_is_read_and_any_bytes_give_a_table_or_a_reasoned_refusal(folder, rows, separator, noise, place):
    table = pd.DataFrame(rows, columns=["dose", "ward"])
    clean = text(table, separator).encode()
    pd.testing.assert_frame_equal(read(folder, clean), table)
    for content in (noise, clean[:place] + noise + clean[place:]):
        try:
            with ignoring():
                outcome = read(folder, content)
        except bn.DataError as error:
            outcome = str(error)
        # Only another library's failure is reported in those words, and only these beginnings call one.
        foreign = content.startswith((b"\x1f", b"BZ", b"PK", b"PAR", b"RD", b"X\n", b"\xd0", b"\xfd"))
        assert isinstance(outcome, pd.DataFrame) or foreign or "cannot be read (" not in outcome


@FUZZ
@given(
    st.lists(DAYS, min_size=1, max_size=3),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y", "%d%b%Y"]),
    st.lists(joined(PIECES, 7), min_size=1, max_size=3),
)
def test_dates_are_read_and_any_text_gives_dates_or_none(days, spelling, texts):
    assert read_dates([day.strftime(spelling) for day in days], True) == list(map(pd.Timestamp, days))
    for found in (read_dates(texts, True), read_dates(texts, False), month_keys(texts)):
        assert found is None or len(found) == len(texts)


@FUZZ
@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda x: round(x, 2)), min_size=1, max_size=5),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]),
    st.sampled_from(",;\t"),
)
def test_numbers_survive_any_convention(folder, values, marks, separator):
    table = grouped(pd.DataFrame({"a": values, "b": 1}), *marks)
    assert read(folder, text(table, separator))["a"].tolist() == values


@FUZZ
@given(
    DAYS,
    st.integers(3, 15),
    st.sampled_from(
        [("M", "%Y%m"), ("M", "%m.%Y"), ("M", "%b %Y"), ("M", "%Y-%m"), ("Q", "%qQ%y"), ("Q", "Q%q %Y"), ("M", "%Y.%m")]
    ),
    st.lists(joined(PERIOD_PIECES, 4), min_size=1, max_size=4, unique=True),
)
def test_a_run_of_periods_is_ordered_and_any_labels_are_ordered_or_refused(start, count, spelling, labels):
    run = pd.period_range(start, periods=count, freq=spelling[0]).strftime(spelling[1]).tolist()
    timeline = order_periods(pd.Series(sorted(run, reverse=True), name="when"), None)[1]
    assert (timeline.labels, timeline.uneven) == (run, False)
    with suppress(bn.DataError):
        assert sorted(order_periods(pd.Series(labels, name="when"), None)[1].labels) == sorted(labels)


@FUZZ
@given(st.lists(st.floats(allow_nan=False) | st.floats(width=32, allow_nan=False), min_size=1, max_size=6))
def test_any_numbers_as_outcomes_and_periods_are_used_or_refused(values):
    data = make_trial(6, 3, 2)
    for name in ("y", "month"):
        changed = data.assign(**{name: data[name].astype(float).mask(data.index < len(values), pd.Series(values))})
        with ignoring(), suppress(bn.DataError, bn.FitError):
            assert len(EXAMPLES["stepped_wedge"].run(changed).data) <= len(data)


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {as_toml(own)}" for key, own in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value)


@FUZZ
@given(st.sampled_from(sorted(EXAMPLES)), st.data(), VALUES, joined([*PIECES, "[", "]", "{", "\\"], 3))
def test_a_plan_is_read_and_any_change_to_it_runs_or_is_refused(folder, name, draw, value, noise):
    example, path = EXAMPLES[name], folder / "plan.toml"
    if not (folder / f"{name}.csv").exists():
        example.data.to_csv(folder / f"{name}.csv", index=False)
    plan = {"analysis": name, "data": f"{name}.csv"} | example.arguments | example.quick

    def write(plan, before=""):
        path.write_text(before + "\n".join(f"{key} = {as_toml(own)}" for key, own in plan.items()))
        return path

    steps = read_plans(write(plan))
    assert steps.arguments.items() >= example.quick.items()
    with suppress(bn.DataError):
        read_plans(write(plan, noise))
    keys = [key for key in inspect.signature(steps.analysis.function).parameters if key not in ("n_jobs", "repeats")]
    with ignoring(), suppress(bn.DataError, bn.FitError):
        steps = read_plans(write(plan | {draw.draw(st.sampled_from([*plan, *keys])): value}))
        assert steps.analysis.function(**steps.arguments).summary()


@cache
def saved(name, folder):
    with ignoring(), zipfile.ZipFile(EXAMPLES[name].run().save(folder / name, posteriors=False)) as archive:
        assert bn.load(folder / name).summary() == EXAMPLES[name].run().summary()
        return {own: archive.read(own) for own in archive.namelist()}


@FUZZ
@given(st.sampled_from(sorted(EXAMPLES)), st.lists(st.integers(0, 99), min_size=2, max_size=7), VALUES | st.none())
def test_a_saved_result_opens_and_any_change_to_it_opens_or_is_refused(folder, name, route, value):
    entries = saved(name, folder)
    node = document = json.loads(entries["result.json"])
    parent, key, node = document, "result", document["result"]
    for step in route:
        if isinstance(node, dict | list) and node:
            parent, key = node, list(node)[step % len(node)] if isinstance(node, dict) else step % len(node)
            node = parent[key]
    parent[key] = value
    with zipfile.ZipFile(folder / "changed", "w") as archive:
        for entry, content in (entries | {"result.json": json.dumps(document)}).items():
            archive.writestr(entry, content)
    with ignoring(), suppress(bn.DataError):
        loaded = bn.load(folder / "changed")
        assert loaded.summary()
        assert len(loaded.tidy())
