"""The command line: ``bayesnuis run``, ``power``, ``allocate`` and ``demo``."""

import io
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import bayesnuis
from bayesnuis import simulate
from bayesnuis.errors import BayesnuisError, BayesnuisWarning, DataError, choose, show
from bayesnuis.methods import ANALYSES
from bayesnuis.plans import Plan, read_arguments, read_plans
from bayesnuis.results.comparison import compare
from bayesnuis.results.export import json_document, json_parts, to_csv
from bayesnuis.results.report import Advice
from bayesnuis.results.result import Result
from bayesnuis.results.sections import write_report
from bayesnuis.storage.files import is_same_file, replace_together

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)


class Format(StrEnum):
    TEXT = "text"
    CSV = "csv"
    JSON = "json"


_POWER_FILES = ("power.csv", "power.txt")
_ALLOCATION_FILES = ("allocation.csv", "allocation.txt", "allocation.bayesnuis")


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bayesnuis {bayesnuis.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Plan and analyse clustered trials, with Bayesian nuisance models and frequentist inference."""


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
    word: Annotated[bool, typer.Option("--word", help="With --out, also write report.docx.")] = False,
    excel: Annotated[bool, typer.Option("--excel", help="With --out, also write report.xlsx.")] = False,
) -> None:
    """Run the analysis, or the several, that a plan describes."""
    with _reporting():
        read = read_plans(plan, data, trust_plan)
        plans = read if isinstance(read, dict) else {"": read}
        saved = [f"result-{k}.bayesnuis" for k in range(1, len(plans) + 1)] if read is plans else ["result.bayesnuis"]
        reports = ["report.html", *["report.docx"] * word, *["report.xlsx"] * excel]
        names = ["estimates.csv", "summary.txt", *reports, *saved]
        if out is not None:
            _check_folder(out, names, force, inputs=[plan, *(own.arguments["data"]["path"] for own in plans.values())])
        elif word or excel:
            raise DataError("--word and --excel write into a folder. Name one with --out.")
        done = {name: _analysed(name, own) for name, own in plans.items()}
        results: dict[Any, Result] = {name: result for name, (result, _) in done.items()}
        advice: dict[Any, Advice | None] = {name: own for name, (_, own) in done.items()}
        texts = _several(results, advice) if read is plans else _single(*done[""])
        sys.stdout.write(texts[format])
        for own in filter(None, advice.values()) if format == Format.CSV else ():
            typer.echo(own, err=True)
        if out is not None:
            report = compare(results)._report(advice) if read is plans else results[""]._report(advice=advice[""])
            writers: list[Callable] = [
                *[partial(write_report, report)] * len(reports),
                *(own.save for own in results.values()),
            ]
            _write_folder(out, names, [texts[Format.CSV], texts[Format.TEXT], *writers])


def _analysed(name: str, plan: Plan) -> tuple[Result, Advice | None]:
    """Among several analyses, messages say which one they concern."""
    with _reporting(f"{name}: " if name else ""):
        result = plan.analysis.function(**plan.arguments)
        return result, plan.analysis.advise(result, plan.advice)


def _single(result: Result, advice: Advice | None) -> dict[Format, str]:
    return {
        Format.TEXT: result.summary() + ("\n" if advice is None else f"\n\n{advice}\n"),
        Format.CSV: to_csv(result.tidy()),
        Format.JSON: json_document(json_parts(result, advice)),
    }


def _several(results: Mapping[Any, Result], advice: Mapping[Any, Advice | None]) -> dict[Format, str]:
    summaries = [f"== {name} ==\n\n{_single(own, advice[name])[Format.TEXT]}" for name, own in results.items()]
    every = compare(results, terms=list({term for own in results.values() for term in own.tidy()["term"]}))
    return {
        Format.TEXT: "\n".join([f"{compare(results)}\n", *summaries]),
        Format.CSV: to_csv(every.tidy()),
        Format.JSON: json_document(
            {"analyses": {name: json_parts(own, advice[name]) for name, own in results.items()}}
        ),
    }


@app.command()
def power(
    plan: Annotated[Path, typer.Argument(help="A TOML file with a [design] and the arguments of bn.power.")],
    format: Annotated[Format, typer.Option(help="How to print the result.")] = Format.TEXT,
    out: Annotated[Path | None, typer.Option(help="A folder for the table and the summary.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files already in that folder.")] = False,
) -> None:
    """Work out a design's power, or the clusters, size or effect that it needs."""
    with _reporting():
        arguments = read_arguments(plan, bayesnuis.power)
        if out is not None:
            _check_folder(out, _POWER_FILES, force, inputs=[plan, arguments.get("pilot")])
        found = bayesnuis.power(**arguments)
        table = found.tidy()
        sentence = found.sentence() if len(table) == 1 else None
        document = json_document({"scenarios": table, "sentence": sentence, "notes": found.notes})
        texts = {Format.TEXT: found.summary() + "\n", Format.CSV: to_csv(table), Format.JSON: document}
        sys.stdout.write(texts[format])
        if out is not None:
            _write_folder(out, _POWER_FILES, [texts[Format.CSV], texts[Format.TEXT]])


@app.command()
def allocate(
    plan: Annotated[Path, typer.Argument(help="A TOML file with a [design] and the arguments of bn.allocate.")],
    data: Annotated[Path | None, typer.Option(help="A table of clusters to use in place of the plan's.")] = None,
    format: Annotated[Format, typer.Option(help="How to print the result.")] = Format.TEXT,
    out: Annotated[Path | None, typer.Option(help="A folder for the table, summary and saved allocation.")] = None,
) -> None:
    """Randomise clusters. An earlier allocation is never replaced."""
    with _reporting():
        arguments = read_arguments(plan, bayesnuis.allocate, data)
        if out is not None:
            _check_folder(out, _ALLOCATION_FILES, None, inputs=[plan, arguments["data"]["path"]])
        drawn = bayesnuis.allocate(**arguments)
        parts = {"allocation": drawn.table, "balance": drawn.balance().reset_index(), "notes": drawn.notes}
        document = json_document(parts | {"seed": drawn.seed})
        texts = {Format.TEXT: drawn.summary() + "\n", Format.CSV: to_csv(drawn.table), Format.JSON: document}
        if out is not None:  # first, so that no one acts on an allocation that was not recorded
            _write_folder(out, _ALLOCATION_FILES, [texts[Format.CSV], texts[Format.TEXT], drawn.save], replace=False)
        sys.stdout.write(texts[format])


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
def _reporting(about: str = "") -> Iterator[None]:
    """Our own warnings and errors as single messages on standard error, and nobody else's warnings."""

    def report(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, BayesnuisWarning):
            typer.echo(f"Warning: {about}{message}", err=True)

    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesnuisWarning)
        warnings.showwarning = report
        try:
            yield
        except BayesnuisError as error:
            typer.echo(f"Error: {about}{error}", err=True)
            raise typer.Exit(2 if isinstance(error, DataError) else 1) from None


def _check_folder(folder: Path, names: Sequence[str], force: bool | None, inputs: list[object]) -> None:
    """``force`` is None if the command has no such option."""
    if next(place for place in (folder.absolute(), *folder.absolute().parents) if place.exists()).is_file():
        raise DataError(f"--out {show(str(folder))} is a file, or lies under one. Name a folder.")
    for target in (folder / name for name in names):
        if any(isinstance(own, Path) and is_same_file(target, own.expanduser()) for own in inputs):
            raise DataError(
                f"{show(str(target))} is an input of this run, and would be replaced. Choose another --out."
            )
        if target.is_dir():
            raise DataError(f"{show(str(target))} is a folder, and cannot be replaced. Choose another --out.")
    for target in (folder / name for name in names):
        if target.exists() and not force:
            remedy = ": an allocation is never replaced" if force is None else ", or pass --force"
            raise DataError(f"{show(str(target))} already exists. Choose another --out{remedy}.")


def _write_folder(
    folder: Path, names: Sequence[str], contents: Sequence[str | Callable[[Path], object]], replace: bool = True
) -> None:
    """Each is a text, or a function that saves. They are written aside first, so an interruption changes nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as aside:
            for name, content in zip(names, contents, strict=True):
                if isinstance(content, str):
                    Path(aside, name).write_text(content, encoding="utf-8")
                else:
                    content(Path(aside, name))
            if not replace:  # another run may have finished since the first check
                _check_folder(folder, names, None, [])
            replace_together(Path(aside), folder)
    except OSError as error:
        raise DataError(f"--out {show(str(folder))} cannot be written ({error.strerror}). Choose another.") from error
