"""Learn-as-you-go trials: the components' effects, and the next package (Bui et al. 2026)."""

from bayesnuis.methods import Analysis, Demo, register
from bayesnuis.methods.lago.analysis import lago
from bayesnuis.methods.lago.result import LagoResult

_DEMO = Demo(
    lambda simulate, seed: simulate.lago(simulate.LagoDesign(explained=0.5), seed=seed),
    advice={"goal": -5, "direction": "at_most", "cost": {"a1": 1, "a2": 0.5}, "bounds": {"a1": [0, 4], "a2": [0, 3]}},
)

register(Analysis(lago, LagoResult, _DEMO, advice=LagoResult.optimize))
