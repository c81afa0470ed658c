"""The command line: ``bayesnuis run`` and ``bayesnuis demo``."""

import io
import signal
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesnuis
from bayesnuis import simulate
from bayesnuis.errors import BayesnuisError, BayesnuisWarning, DataError, choose, show
from bayesnuis.methods import ANALYSES
from bayesnuis.plans import read_plan
from bayesnuis.results.export import to_csv, to_json
from bayesnuis.results.report import Advice
from bayesnuis.results.result import Result
from bayesnuis.storage.files import is_same_file, replace_together

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


class Format(StrEnum):
    TEXT = "text"
    CSV = "csv"
    JSON = "json"


_FILES = ("estimates.csv", "summary.txt", "report.html", "result.bayesnuis")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayesnuis {bayesnuis.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Analyse clustered trials with Bayesian nuisance models and frequentist inference."""


@app.command()
def run(
    plan: Annotated[Path, typer.Argument(help="A TOML file that names the analysis and its arguments.")],
    data: Annotated[Path | None, typer.Option(help="A table to use in place of the plan's.")] = None,
    format: Annotated[Format, typer.Option(help="How to print the result.")] = Format.TEXT,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the estimates, summary, report and saved result.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files already in that folder.")] = False,
    trust_plan: Annotated[bool, typer.Option("--trust-plan", help="Let its formulas run any Python code.")] = False,
) -> None:
    """Run the analysis that a plan describes."""
    with _reporting():
        steps = read_plan(plan, data, trust_plan)
        if out is not None:
            _check_folder(out, force, inputs=[plan, steps.arguments["data"]["path"]])
        result = steps.analysis.function(**steps.arguments)
        advice = steps.analysis.advise(result, steps.advice)
        texts = {
            Format.TEXT: result.summary() + ("\n" if advice is None else f"\n\n{advice}\n"),
            Format.CSV: to_csv(result),
            Format.JSON: to_json(result, advice),
        }
        sys.stdout.write(texts[format])
        if advice is not None and format == Format.CSV:
            typer.echo(advice, err=True)
        if out is not None:
            _write_folder(out, result, texts, advice)


@app.command()
def demo(
    analysis: Annotated[str, typer.Argument(help=f"One of: {', '.join(sorted(ANALYSES))}.")] = "stepped_wedge",
    seed: Annotated[int, typer.Option(help="Another seed gives another trial.")] = 0,
) -> None:
    """Simulate a trial and analyse it."""
    with _reporting():
        chosen = ANALYSES[choose("analysis", analysis, sorted(ANALYSES))]
        trial = chosen.demo.trial(simulate, seed)
        result = chosen.function(trial.data, **trial.arguments, **chosen.demo.arguments)
        typer.echo(result.summary())
        if advice := chosen.advise(result, chosen.demo.advice):
            typer.echo(f"\n{advice}")
        typer.echo(f"\nThis trial is simulated. {trial.describe_truth()}")


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a label the terminal cannot encode is no reason to fail
    for number in (getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)):
        if signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, signal.default_int_handler)  # so that workers and half-written files are cleared
    app(prog_name="bayesnuis")


@contextmanager
def _reporting() -> Iterator[None]:
    """Our own warnings and errors as single messages on standard error, and nobody else's warnings."""

    def report(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, BayesnuisWarning):
            typer.echo(f"Warning: {message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesnuisWarning)
        warnings.showwarning = report
        try:
            yield
        except BayesnuisError as error:
            typer.echo(f"Error: {error}", err=True)
            raise typer.Exit(2 if isinstance(error, DataError) else 1) from None


def _check_folder(folder: Path, force: bool, inputs: list[object]) -> None:
    if next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists()).is_file():
        raise DataError(f"--out {show(str(folder))} is a file, or lies under one. Name a folder.")
    for target in (folder / name for name in _FILES):
        if any(isinstance(own, Path) and is_same_file(target, own.expanduser()) for own in inputs):
            raise DataError(
                f"{show(str(target))} is an input of this run, and would be replaced. Choose another --out."
            )
        if target.is_dir():
            raise DataError(f"{show(str(target))} is a folder, and cannot be replaced. Choose another --out.")
    for target in (folder / name for name in _FILES):
        if target.exists() and not force:
            raise DataError(f"{show(str(target))} already exists. Choose another --out, or pass --force.")


def _write_folder(folder: Path, result: Result, texts: dict[Format, str], advice: Advice | None) -> None:
    """Write everything aside first, so that an interruption leaves the old files as they were."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as aside:
            pages = (texts[Format.CSV], texts[Format.TEXT], result._page(advice=advice))
            for name, text in zip(_FILES, pages, strict=False):
                Path(aside, name).write_text(text, encoding="utf-8")
            result.save(Path(aside, _FILES[-1]))
            replace_together(Path(aside), folder)
    except OSError as error:
        raise DataError(f"--out {show(str(folder))} cannot be written ({error.strerror}). Choose another.") from error
