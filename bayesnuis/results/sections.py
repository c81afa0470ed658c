"""The report's sections on the nuisance models, and writing a report in the form that its path names."""

from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesnuis.results.paper.office import to_excel, to_word
from bayesnuis.results.report import Report, Section
from bayesnuis.results.sampler_check import verdict
from bayesnuis.results.sensitivity import Sensitivity
from bayesnuis.storage.files import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def diagnostics(table: pd.DataFrame, figure: "Figure") -> Section:
    gain, hidden = table["variance_ratio"].iloc[0], ["variance_ratio"]
    hidden += ["trouble"] if table["ok"].all() else []
    hidden += ["repeat"] if table["repeat"].max() == 0 else []
    text = f"With these models the variance is {gain:.2f} times that without them (the median over the estimates)."
    caption = "Held-out checks. Bars reach two standard errors, treating rows as independent."
    heading = "Diagnostics of the nuisance models"
    return Section(heading, "" if np.isnan(gain) else text, table.drop(columns=hidden), {caption: figure})


def checks(sampler_check: pd.DataFrame | None, sensitivity: Sensitivity | None) -> Iterator[Section]:
    if sampler_check is not None:
        yield Section("The sampler against PyMC", verdict(sampler_check), sampler_check.drop(columns="trouble"))
    if sensitivity is not None:
        text = " ".join([sensitivity.verdict, *sensitivity.notes])
        yield Section("Sensitivity", text, figures={"How far each refit moves the estimates": sensitivity.plot()})


def write_report(report: Report, path: str | PathLike, *sources: str) -> Path:
    """``sources`` are the files that were analysed, which are never replaced."""

    def write(aside: Path) -> None:
        ending = Path(path).suffix.lower()
        if ending in (".docx", ".xlsx"):
            (to_word if ending == ".docx" else to_excel)(report, aside)
        else:
            aside.write_text(report.html(), encoding="utf-8")

    return write_whole(path, write, *sources)
