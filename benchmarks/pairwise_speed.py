"""Speed and peak memory of bn.pairwise with three levels of priority, against blocked NumPy broadcasting."""

import numpy as np
import pandas as pd
from timing import peak, timed

import bayesnuis as bn

LEVELS = [
    {"outcome": "days", "event": "died"},
    {"outcome": "pain", "better": "lower", "margin": 1},
    {"outcome": "score"},
]
ARGUMENTS = {"cluster": "cluster", "treatment": "arm", "contrast": {"prioritized": LEVELS}}


def make(people):
    rng, cluster = np.random.default_rng(0), np.arange(people) // 100
    age = rng.normal(size=people)
    health = 0.2 * (cluster % 2) - 0.5 * age + 0.3 * rng.normal(size=people // 100)[cluster]
    death = rng.exponential(1500 * np.exp(health))
    outcomes = {"days": np.ceil(np.minimum(death, 365)), "died": 1 * (death <= 365), "score": rng.normal(health)}
    pain = np.clip(np.round(rng.normal(5 - health, 2)), 0, 10)
    return pd.DataFrame({"cluster": cluster, "arm": cluster % 2, "age": age, "pain": pain, **outcomes})


def broadcast(data, block):
    """Each person's wins and losses, which the variance needs, from boolean blocks of treated by control."""
    on, off = ({name: x.to_numpy() for name, x in data[data.arm == arm].items()} for arm in (1, 0))
    rows, columns, dead = np.zeros((2, len(on["arm"]))), np.zeros((2, len(off["arm"]))), off["died"] == 1
    for first in range(0, len(on["arm"]), block):
        a = {name: x[first : first + block, None] for name, x in on.items()}
        days, pain, score = (a[name] - off[name] for name in ("days", "pain", "score"))
        win = dead & ((days > 0) | ((days == 0) & (a["died"] == 0)))
        loss = (a["died"] == 1) & ((days < 0) | ((days == 0) & ~dead))
        for better, worse in ((pain < -1, pain > 1), (score > 0, score < 0)):
            tied = ~(win | loss)
            win, loss = win | (tied & better), loss | (tied & worse)
        rows[:, first : first + block] = win.sum(axis=1), loss.sum(axis=1)
        columns += win.sum(axis=0), loss.sum(axis=0)
    return rows.mean(axis=1) / columns.shape[1]


if __name__ == "__main__":
    bn.pairwise(make(2000), **ARGUMENTS)  # loads the compiled kernel
    print(f"100,000 people, unadjusted: {timed(bn.pairwise, make(100_000), **ARGUMENTS)[1]:.1f} s, {peak()}")
    data = make(20_000)
    fit, ours = min((timed(bn.pairwise, data, **ARGUMENTS) for _ in range(3)), key=lambda pair: pair[1])
    shares, theirs = min((timed(broadcast, data, block) for block in (4, 16, 64, 256)), key=lambda pair: pair[1])
    np.testing.assert_allclose(fit.tidy()["estimate"][5:7], shares)
    print(f"20,000 people: {ours:.3f} s, against {theirs:.2f} s for NumPy's best block size: {theirs / ours:.1f} times")
    print(f"20,000 people, Bayesian: {timed(bn.pairwise, data, **ARGUMENTS, covariates=['age'])[1]:.0f} s, {peak()}")
