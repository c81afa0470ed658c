"""A program written against a release keeps working, and gives the same numbers."""

import json

import numpy as np
import pytest

from tests.release import pins

pytestmark = pytest.mark.filterwarnings("ignore::bayesnuis.BayesnuisWarning")
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(pins.FOLDER.glob("*.json"))}


def recorded(section):
    entries = [(version, *entry) for version, record in RELEASES.items() for entry in record.get(section, {}).items()]
    return pytest.mark.parametrize(("name", "then"), [pytest.param(k, v, id=f"{r} {k}") for r, k, v in entries])


def assert_accepts_the_same_calls(now, then, where):
    """A parameter may be added, if it has a default and displaces none."""
    positional = [own for own in then if own[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional, where
    required = [[name, kind, None] for name, kind, _ in now]  # one that was required may gain a default
    assert [own for own in then if own not in now + required] == [], where
    assert [own for own in now if own not in then and own[2] is None] == [], where


def assert_same_tables(now, then, tolerance=1e-6):
    for table, columns in then.items():
        for column, values in columns.items():
            found = now[table][column]
            np.testing.assert_allclose(found, values, rtol=tolerance, atol=tolerance / 100, err_msg=f"{table} {column}")


@pytest.mark.parametrize("version", RELEASES)
def test_every_name_argument_and_default_is_kept(version):
    now = pins.interface()
    for owner, members in RELEASES[version]["interface"].items():
        assert members.keys() <= now[owner].keys(), owner
        for name, signature in members.items():
            if signature is not None:
                assert_accepts_the_same_calls(now[owner][name], signature, f"{owner}.{name}")


@recorded("generators")
def test_generators_draw_the_same_trials(name, then):
    now = pins.drawn(name)
    assert (now["rows"], list(now["sums"]), now["arguments"]) == (then["rows"], list(then["sums"]), then["arguments"])
    assert now["sums"] == pytest.approx(then["sums"], rel=1e-8)
    assert now["truth"] == pytest.approx(then["truth"], rel=1e-8)


@recorded("exact")
def test_calls_that_sample_nothing_give_the_same_numbers(name, then):
    # Optimisers stop a few digits short of rounding error, at places that differ between machines.
    tolerance = 1e-4 if name in ("weibull", "decay lmm") else 1e-6
    now = pins.exact(name)
    assert now["terms"] == then["terms"]
    assert_same_tables(now["tables"], then["tables"], tolerance)


@recorded("members")
def test_a_results_other_tables_give_the_same_numbers(name, then):
    assert_same_tables(pins.members(name), then)


@recorded("planning")
def test_power_and_allocations_give_the_same_numbers(name, then):
    assert_same_tables(pins.planning(name), then)


@recorded("bayesian")
def test_bayesian_calls_give_the_same_numbers_within_monte_carlo_error(name, then):
    now = pins.bayesian(name)
    assert now["folds"] == then["folds"]
    for column, error in then["error"].items():
        # Both runs have that error, so the limit is three and a half standard deviations of their gap.
        assert (np.abs(np.subtract(now[column], then[column])) <= 5 * np.array(error) + 1e-9).all(), column


@pytest.mark.parametrize("version", RELEASES)
def test_a_checkpoint_is_recognised_and_its_runs_are_not_repeated(version, tmp_path):
    saved = (pins.FOLDER / f"{version}-study.jsonl").read_bytes()
    (path := tmp_path / "study.jsonl").write_bytes(saved)
    runs = pins.study(path).runs
    assert path.read_bytes() == saved
    rows = [row for line in saved.splitlines()[1:] for row in json.loads(line)["rows"]]
    assert runs["estimate"].tolist() == [row["estimate"] for row in rows]
