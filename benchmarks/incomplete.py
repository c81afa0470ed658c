"""Trials that lose outcomes, and trials of a time to an event whose censoring follows the covariates."""

from functools import partial

import pandas as pd

import bayesnuis as bn

trial = bn.simulate.cluster_trial
BLIND = bn.Bayes(formula="x3")  # x1 decides both the outcome and who is lost or censored
LOSSES = {
    "both right": {"missing": "model"},
    "outcome wrong": {"missing": "model", "nuisance": BLIND},
    "observation wrong": {"missing": "model", "observation": BLIND},
}
DROPPED = {"missing": "drop", "nuisance": "none"}, {"missing": "drop", "nuisance": "linear"}


def parallel(trial, seed, models):
    fit = bn.cluster_trial(trial.data, **trial.arguments, **models, seed=seed, progress=False)
    return fit.tidy().query("term == 'difference'")


def wedge(trial, seed, models):
    return bn.stepped_wedge(trial.data, **trial.arguments, **models, correlation="bayes", seed=seed, progress=False)


def in_time(trial, seed, models):
    fit = bn.cluster_trial(trial.data, **trial.arguments, **models, seed=seed, progress=False)
    return fit.tidy().query("term in ('mean', 'difference')")


def no_effect(seed):
    """The arms' hazards are the same, so every difference is 0, at all times."""
    made = trial(outcome="time", effect=0, seed=seed)
    return bn.simulate.SimulatedTrial(made.data, made.arguments, {"restricted": 0, "hazard_ratio": 1, "band": 0})


def summaries(trial, seed, models):
    """The band's row has its highest lower limit and its lowest upper one, so it covers if the whole band does."""
    fit = bn.cluster_trial(trial.data, **trial.arguments, **models, seed=seed, progress=False)
    wanted = "term == 'difference' and weighting == 'individual'"
    curve = fit.curves().query(wanted)
    band = curve.tail(1).assign(term="band", conf_low=curve["conf_low"].max(), conf_high=curve["conf_high"].min())
    rows = pd.concat([fit.restricted_mean(2).query(wanted).assign(term="restricted"), fit.hazard_ratio(), band])
    return rows[["term", "estimate", "std_error", "conf_low", "conf_high", "p_value"]]


def analyses(function, settings):
    return {name: partial(function, models=models) for name, models in settings.items()}


LOSSES |= dict(zip(("dropped", "dropped, linear"), DROPPED, strict=True))
ONE_WRONG = {name: models for name, models in LOSSES.items() if name != "both right"}
CURVES = {
    "bayes": {},
    "survival wrong": {"survival": "kaplan_meier"},
    "censoring wrong": {"censoring": "kaplan_meier"},
    "cox": {"nuisance": "linear"},
    "kaplan-meier": {"nuisance": "none"},
}
STUDIES = {
    "lost parallel": (partial(trial, lost=0.25), analyses(parallel, LOSSES), 200),
    "lost wedge": (partial(bn.simulate.ordinary_wedge, 12, 4, lost=0.25), analyses(wedge, ONE_WRONG), 200),
    "time risks": (partial(trial, outcome="time"), analyses(in_time, CURVES), 200),
    "time competing": (
        partial(trial, "stratified", outcome="competing"),
        analyses(in_time, {name: CURVES[name] for name in ("bayes", "kaplan-meier")}),
        200,
    ),
    "time summaries": (no_effect, analyses(summaries, {"bayes": {}}), 200),
}
