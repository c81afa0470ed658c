"""Small learn-as-you-go trials, and a short way to analyse them."""

from dataclasses import replace

import bayesnuis as bn
from tests.helpers import Example, ignoring, rounded

SMALL = bn.simulate.LagoDesign(sizes=(14, 20, 16), explained=0.5, stage_effects=(0, 0.3, 0.5))
MILD = {"effects": {"a1": 0.3, "a2": 0.15}, "center_sd": 0.4, "direction": "at_least"}
DESIGNS = {
    "gaussian": SMALL,
    "binomial": replace(SMALL, **MILD, family="binomial", goal=0.6),
    "poisson": replace(SMALL, **MILD, family="poisson", goal=4),
}
TABLES = {name: bn.simulate.lago(design).data.sample(frac=0.9, random_state=0) for name, design in DESIGNS.items()}
DATA, BINARY = TABLES["gaussian"], TABLES["binomial"]
COLUMNS = {"outcome": "y", "center": "center", "stage": "stage", "components": ["a1", "a2"]}
GOAL, PACKAGE = SMALL.optimize, {"a1": 3, "a2": 1}


def staged(data, **arguments):
    with ignoring():
        return bn.lago(data, **(COLUMNS | {"nuisance": "linear"} | arguments))


_TINY = bn.simulate.lago(bn.simulate.LagoDesign(sizes=(12, 12, 12), explained=0.5), adaptive=False).data
EXAMPLES = [
    Example(
        "lago",
        rounded(_TINY.rename(columns={"w1": "age"}).assign(sex=1 * (_TINY.w2 > 0)).drop(columns=["w2", "w3"])),
        COLUMNS | {"arm": "arm", "covariates": ["age", "sex"]},
        {"nuisance": "linear"},
        "center",
        "arm",
        "y",
        lambda fit: [fit.test(), fit.band(step=1), fit.optimize_table(**GOAL, centers=True)],
        "stage",
    )
]
