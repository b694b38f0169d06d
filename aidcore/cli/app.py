"""The commands and their options. Each imports its work when it runs, which keeps `aid --help` quick."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from aidcore.cli.console import destination, emit, exit_codes, prints_diverted
from aidcore.cli.devices import devices
from aidcore.cli.plugins import plugins
from aidcore.cli.schema import schema
from aidcore.common.version import __version__

if TYPE_CHECKING:
    from aidcore.cli.delivery import Delivery


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        from aidcore.cli.stopping import Stopper

        ctx.obj = Stopper()
        with ctx.obj.installed(), exit_codes():
            return super().invoke(ctx)


# Plain help, because importing rich would take longer than all the rest.
app = typer.Typer(
    cls=_Commands,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

SpecFile = Annotated[Path, typer.Argument(metavar="SPEC", help="A spec in TOML or JSON.", readable=False)]
Data = Annotated[
    str | None,
    typer.Option(metavar="PATH", help="Read this table in place of the spec's; - is standard input."),
]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a key, as in problem.quantile=0.9. May be repeated."
    ),
]
Device = Annotated[
    str | None,
    typer.Option(
        metavar="cpu|gpu|auto", help="Where the rows are kept.", autocompletion=lambda: ["cpu", "gpu", "auto"]
    ),
]


def _file(name: str, purpose: str) -> Any:
    return typer.Option(name, metavar="FILE", help=purpose, readable=False)


Output = Annotated[Path | None, _file("--output", "Save the result as JSON, for `aid predict`.")]
Report = Annotated[Path | None, _file("--report", "Write a report with pictures, as one HTML file.")]
TableFile = Annotated[Path | None, _file("--table", "Write the coefficients as .csv, .xlsx, .md or .tex.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]
Quiet = Annotated[bool, typer.Option("--quiet", help="Show no progress, warnings or notes.")]
Table = Annotated[str, typer.Argument(metavar="DATA", help="A table: CSV, Parquet, Excel, Stata and more.")]


def _with_device(changes: list[str] | None, device: str | None) -> list[str]:
    return [*(changes or []), *([] if device is None else [f"run.device={device}"])]


def _with_solve_options(command: Callable[..., int]) -> Callable[..., None]:
    """Add the options that `aid fit` and `aid solve` share.

    The command takes them as three positional-only arguments, and returns its exit code.
    """

    def run(
        *,
        context: typer.Context,
        device: Device = None,
        data: Data = None,
        changes: Changes = None,
        output: Output = None,
        report: Report = None,
        table_file: TableFile = None,
        as_json: AsJson = False,
        quiet: Quiet = False,
        **own: Any,
    ) -> None:
        from aidcore.cli.delivery import Delivery

        delivery = Delivery(context.obj, destination(output), destination(report), table_file, as_json, quiet)
        raise typer.Exit(command(_with_device(changes, device), data, delivery, **own))

    # Typer makes a command of a function's name, docstring and signature.
    both = [*inspect.signature(command).parameters.values(), *inspect.signature(run).parameters.values()]
    named = [one for one in both if one.kind not in (one.POSITIONAL_ONLY, one.VAR_KEYWORD)]
    run.__name__, run.__doc__ = command.__name__, command.__doc__
    run.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    return run


def _version(wanted: bool) -> None:
    if wanted:
        emit(f"aid {__version__}\n")
        raise typer.Exit


@app.callback()
def aid(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Exact, fast fitting by absolute error: quantile regression, best subsets, L1 PCA and more.

    Start with `aid fit DATA "y ~ x"`, or with `aid init DATA --target NAME`, which writes a spec to solve.
    """


@app.command()
@prints_diverted()
@_with_solve_options
def fit(
    changes: list[str],
    data: str | None,
    delivery: "Delivery",
    /,
    table: Table,
    formula: Annotated[str, typer.Argument(metavar="FORMULA", help='As in R: "log(y) ~ x + group".')],
    quantile: Annotated[
        str | None, typer.Option(metavar="LEVELS", help="Such as 0.1,0.5,0.9. By default, the median.")
    ] = None,
    noncrossing: Annotated[
        bool, typer.Option("--noncrossing", help="Fit the quantiles together, so that they cannot cross.")
    ] = False,
    se: Annotated[
        str | None, typer.Option("--se", metavar="nid|ker|iid|bootstrap", help="Add standard errors.")
    ] = None,
    save: Annotated[Path | None, _file("--save-spec", "Write the spec that this command stands for.")] = None,
) -> int:
    """Fit a formula to a table, and say what was proved."""
    from aidcore.cli.fit import fit_formula

    return fit_formula(table, formula, quantile, noncrossing, se, changes, data, destination(save), delivery)


@app.command()
@prints_diverted()
@_with_solve_options
def solve(changes: list[str], data: str | None, delivery: "Delivery", /, spec: SpecFile) -> int:
    """Fit a spec, and say what was proved."""
    from aidcore.cli.solve import solve_spec

    return solve_spec(spec, changes, data, delivery)


@app.command()
def init(
    data: Table,
    target: Annotated[str, typer.Option(metavar="NAME", help="The column to fit.")],
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Settle how DATA is read, as in data.sheet=2."),
    ] = None,
    output: Annotated[
        Path | None, _file("--output", "Write the spec to a new file, and do not print it.")
    ] = None,
) -> None:
    """Write a commented starting spec for a table."""
    from aidcore.cli.init import write_spec

    write_spec(data, target, changes or [], output)


@app.command()
@prints_diverted()
def check(spec: SpecFile, device: Device = None, data: Data = None, changes: Changes = None) -> None:
    """Validate a spec and its data, and solve nothing."""
    from aidcore.cli.check import check_spec

    check_spec(spec, _with_device(changes, device), data)


@app.command()
@prints_diverted()
def predict(
    result: Annotated[
        Path, typer.Argument(metavar="RESULT", help="From `aid solve --output`.", readable=False)
    ],
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A table with the same features, or - for standard input.")
    ],
    changes: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Settle how DATA is read, as in data.decimal=,"),
    ] = None,
    unseen: Annotated[
        str, typer.Option(metavar="error|missing", help="What a level that the fit never saw gives.")
    ] = "error",
    output: Annotated[Path | None, _file("--output", "Write the CSV to a file, and do not print it.")] = None,
    interval: Annotated[
        bool, typer.Option("--interval", help="Add confidence limits for each fitted quantile.")
    ] = False,
) -> None:
    """Give predictions, scores or aligned points for new rows."""
    from aidcore.cli.predict import predict_rows

    predict_rows(result, data, changes or [], unseen, destination(output), interval)


# Commands that live in modules of their own.
for command in (plugins, schema, devices):
    app.command()(prints_diverted()(command))
