"""An adjustment that does worse than none is flagged, and its standard errors stay right."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator

import bayesnuis as bn
from bayesnuis.methods.pairwise.chain import ChainLearner
from estimators.pairwise.estimate import Arms, from_additive, from_list
from tests.helpers import ignoring, numbers, said

ABSURD = bn.Bayes(priors={"intercept": {"dist": "Normal", "mu": 5, "sigma": 0.1}}, scale=0.01, draws=200)
TRIAL = bn.simulate.cluster_trial(clusters=20, seed=1)
PAIRS = {"cluster": "cluster", "treatment": "arm", "contrast": {"outcome": "y"}, "covariates": ["x1"]}


def test_absurd_priors_are_flagged():
    with pytest.warns(bn.BayesnuisWarning) as caught:
        fit = bn.pairwise(TRIAL.data, **PAIRS, nuisance=ABSURD)
    assert "too high by" in str(caught[0].message)
    assert "disagree sharply" in said(fit)


@pytest.mark.parametrize(("contrast", "row", "within"), [({"difference": "y"}, 0, 1e-9), ({"outcome": "y"}, 2, 0.15)])
def test_models_that_know_only_their_fold_give_the_unadjusted_answer(contrast, row, within, monkeypatch):
    """For wins, the order of the folds is not quite a sum of levels."""
    monkeypatch.setattr(
        ChainLearner, "draws", lambda _, fit, rows, n: np.full((2, 1, n, len(rows)), fit.state[1] / 1e8)
    )
    with ignoring():
        ours, plain = (
            numbers(bn.pairwise(TRIAL.data, **PAIRS | {"contrast": contrast}, nuisance=own))[row]
            for own in (bn.Bayes(formula="x1", draws=100), "none")
        )
    assert ours[0] == pytest.approx(plain[0])
    assert ours[1] == pytest.approx(plain[1], rel=within)


def test_sound_priors_draw_no_warning():
    assert not [note for note in bn.pairwise(TRIAL.data, **PAIRS).notes if "worse" in note or "disagree" in note]


class ByCluster(BaseEstimator):
    """It moves whole clusters a little, for no reason. Among people that is too slight to see."""

    def fit(self, x, y):
        self.mean_ = y.mean()
        return self

    def predict(self, x):
        return self.mean_ + 0.28 * x["noise"].to_numpy()


def test_a_model_that_harms_only_between_clusters_is_flagged(tmp_path):
    rank = TRIAL.data.groupby("cluster").y.mean().rank()
    data = TRIAL.data.assign(noise=TRIAL.data.cluster.map(np.sign((rank % 4 < 2) - 0.5)))
    with pytest.warns(bn.BayesnuisWarning, match="held-out clusters worse"):
        fit = bn.cluster_trial(data, **TRIAL.arguments | {"covariates": ["noise"]}, nuisance=ByCluster())
    assert f"makes the variance {fit.diagnostics()['variance_ratio'][0]:.2f} times" in said(fit)
    assert said(bn.load(fit.save(tmp_path / "fit"))) == said(fit)


def test_additive_scores_match_the_same_written_out_by_pair():
    rng = np.random.default_rng(0)
    arms, (u, v) = Arms(rng.integers(2, 9, 7), np.arange(7) < 3), rng.normal(size=(2, 7, 2))
    first, second = np.nonzero(~np.eye(7, dtype=bool))
    ours, literal = from_additive(u, v, arms), from_list(first, second, u[first] + v[second], arms)
    np.testing.assert_allclose([ours.seen, ours.all], [literal.seen, literal.all])
