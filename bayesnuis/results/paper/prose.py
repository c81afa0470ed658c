"""A Methods paragraph that can go into a manuscript as it stands, from the facts of a summary.

Saved results keep those facts as text, so each is reworded by the first of its rules that matches.
"""

import re
from collections.abc import Mapping, Sequence

_NAMES = ("Gaussian", "Mancl", "Poisson", "Bayesian")
_PREDICTED = {
    "Outcome": "The outcome was predicted",
    "Survival": "Survival was predicted",
    "Competing": "Competing events were predicted",
    "Censoring": "Censoring was predicted",
}
_RULES: dict[str, list[tuple[str, str]]] = {
    "Design": [
        (r".*\. Randomised within (.*)", r"The analysis respected the randomisation within \1"),
        (r".* They are compared within (.*), which count by .*", r"Clusters were compared within \1."),
    ],
    "Strata": [(r"By (.*?) \(clusters\): .*", r"Clusters were compared within strata of \1.")],
    "Model": [
        (r"(Gaussian|[Bb]inomial|Poisson) with (.*)", r"We fitted a \1 regression with \2"),
        (r"(.*) Means are standardised(.*)", r"We fitted a \1 Means were standardised\2"),
        (r"(.*)", r"We fitted a \1"),
    ],
    "Adjustment": [
        (r"None.* Risks are from (.*)", r"We adjusted for no covariates. Risks came from \1"),
        (r"None.*", "We adjusted for no covariates."),
        (r"For period only.*", "We adjusted for period only."),
        (r"For ((?:(?!, by | and ).)*), ((?:(?! and )[^,])*), ((?:by|linearly).*)", r"We adjusted for \1 and \2 \3"),
        (r"For (.*?), ((?:by|linearly).*)", r"We adjusted for \1 \2"),
    ],
    **{key: [(r"By (.*)", rf"{lead} by \1")] for key, lead in _PREDICTED.items()},
    "Propensity": [
        (r"By (.*)", r"The chance of treatment was predicted by \1"),
        (r"Known(.*)", r"The chance of treatment was known\1"),
    ],
    "Estimator": [(r"(.*)", r"We used \1")],
    "Correlation": [
        (r"Weighted by .*", "Observations were weighted by the posterior means of the outcome's variance components."),
        (
            r"Quadratic inference functions \(QIF\) over (.*?)(?:, chosen automatically)?\.(?: .*)?",
            r"We combined working correlations (\1) by quadratic inference functions.",
        ),
        (r"Working independence.*", "We used working independence."),
        (r"(.*?\.)(?: .*)?", r"We used \1"),
    ],
    "Losses": [(r"Lost outcomes are (.*)", r"Lost outcomes were \1")],
    "Missing": [(r".* Incomplete rows were dropped\.", "Rows with a missing value were left out.")],
    "Inference": [(r"(.*?)(?: The model SE .*)?", r"Standard errors came from the \1")],
}
_PHRASES = {
    " (the jackknife is too costly at this size)": "",
    "; t distribution with": ", and intervals from a t distribution with",
    "; t distributions with": ", and intervals from t distributions with",
    "; normal quantiles": ", and intervals from normal quantiles",
    "; Satterthwaite's": ", and intervals from t distributions with Satterthwaite's",
    "Limits for risks are": "Limits for risks were",
    "Those observed are": "Those observed were",
}
_FILLED = "A missing covariate was given its mean and an indicator, or a category of its own."
_ROLE = "These models supplied only predictions to the estimating equations, so all intervals are frequentist."


def paragraph(
    estimand: str, facts: Mapping[str, str], notes: Sequence[str], source: str, version: str, cross_fitted: bool
) -> str:
    """``source`` is a citation that starts with its authors and year."""
    sentences = [estimand] if estimand else []
    for key, rules in _RULES.items():
        if key == "Inference":
            sentences += [_FILLED] * any("got the mean and an indicator" in note for note in notes)
            sentences += [_ROLE] * cross_fitted
        sentences += _reworded(facts[key], rules) if key in facts else []
    authors = source[: source.index(")") + 1]
    text = " ".join([*sentences, f"The method is that of {authors}, as implemented in bayesnuis {version}."])
    for old, new in _PHRASES.items():
        text = text.replace(old, new)
    return text


def lowered(text: str) -> str:
    """To go on with a sentence."""
    return text if text.startswith(_NAMES) or text[1:2].isupper() else text[:1].lower() + text[1:]


def _reworded(fact: str, rules: Sequence[tuple[str, str]]) -> list[str]:
    for pattern, sentence in rules:
        if match := re.fullmatch(pattern, fact, re.DOTALL):
            opens = match.re.groups and match.start(1) == 0  # so its capital is ours, and not the user's
            lower = re.fullmatch(pattern, lowered(fact), re.DOTALL) if opens else None
            return [(lower or match).expand(sentence)]
    return []
