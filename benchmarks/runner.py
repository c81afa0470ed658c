"""Repeat a simulated analysis, and tabulate its bias, spread and coverage."""

import argparse
import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import bayesnuis as bn

Run = Callable[[int], dict[str, float]]


def average_against_truth(analysis: Callable, trial: object, **changes: object) -> dict[str, float]:
    """One run's error, standard error and coverage, for the average effect."""
    row = analysis(trial.data, **(trial.arguments | changes)).tidy().iloc[-1]
    truth = trial.truth["truth"].iloc[-1]
    if np.isnan(row["std_error"]):
        return {}
    covered = row["conf_low"] <= truth <= row["conf_high"]
    return {"error": row["estimate"] - truth, "std_error": row["std_error"], "covered": covered}


def main(description: str, settings: Mapping[str, tuple[Run, int]]) -> None:
    """Run each setting, given as a function of the seed and a number of runs, and print a line for it."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("words", nargs="*", help="run only the settings whose names hold one of these")
    parser.add_argument("--runs", type=int, help="in place of each setting's own number")
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for name, (run, runs) in settings.items():
        if not options.words or any(word in name for word in options.words):
            seeds = range(options.runs or runs)
            results = Parallel(options.jobs)(delayed(_attempt)(run, seed) for seed in seeds)
            print(f"{name}: {_summarise(results)}", flush=True)


def _attempt(run: Run, seed: int) -> dict[str, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bn.BayesnuisWarning)
        try:
            return run(seed)
        except bn.BayesnuisError:
            return {}


def _summarise(results: list[dict[str, float]]) -> str:
    """Each figure with its simulation error in brackets."""
    table = pd.DataFrame([result for result in results if result], dtype=float)
    runs = len(table)
    parts = [f"{runs} runs", f"{len(results) - runs} refused or without an interval"]
    if "error" in table:
        error, spread = table["error"], table["error"].std()
        of_spread = ((error - error.mean()) ** 2).std() / (2 * spread * np.sqrt(runs))
        parts += [
            f"bias {error.mean():.4f} ({spread / np.sqrt(runs):.4f})",
            f"SD {spread:.4f} ({of_spread:.4f})",
            f"mean SE {table['std_error'].mean():.4f}",
        ]
    for column in table.columns.difference(["error", "std_error"]):
        parts.append(f"{column} {100 * table[column].mean():.1f}% ({100 * table[column].sem():.1f})")
    return ", ".join(parts)


def against_truth(table: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """The rows of ``tidy()`` that have a true value, with each one's error and coverage."""
    rows = truth.merge(table, on=list(truth.columns.drop("truth")))
    covered = (rows["conf_low"] <= rows["truth"]) & (rows["truth"] <= rows["conf_high"])
    return rows.assign(error=rows["estimate"] - rows["truth"], covered=covered)


def repeat(run: Callable[[int], pd.DataFrame], runs: int, jobs: int) -> pd.DataFrame:
    """The tables of all runs that were not refused, with their seeds."""
    tables = Parallel(jobs)(delayed(_attempt)(run, seed) for seed in range(runs))
    return pd.concat([table.assign(seed=seed) for seed, table in enumerate(tables) if len(table)], ignore_index=True)


def read_options(description: str, runs: int) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("words", nargs="*", help="run only the settings whose names hold one of these")
    parser.add_argument("--runs", type=int, default=runs)
    parser.add_argument("--jobs", type=int, default=-1)
    return parser.parse_args()
