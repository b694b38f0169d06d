"""The commands and their options. Each imports its work when it runs, which keeps `aid --help` quick."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from aidcore import __version__
from aidcore.cli.console import emit, exit_codes


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        with exit_codes():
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
Data = Annotated[str | None, typer.Option(metavar="PATH", help="Read this table in place of the spec's.")]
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

    Start with `aid init DATA --target NAME`, which writes a spec for `aid solve`.
    """


@app.command()
def solve(
    spec: SpecFile,
    device: Device = None,
    data: Data = None,
    changes: Changes = None,
    output: Annotated[Path | None, _file("--output", "Save the result as JSON, for `aid predict`.")] = None,
    report: Annotated[
        Path | None, _file("--report", "Write a report with pictures, as one HTML file.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")
    ] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Show no progress, warnings or notes.")] = False,
) -> None:
    """Fit a spec, and say what was proved."""
    from aidcore.cli.solve import solve_spec

    changes = [*(changes or []), *([] if device is None else [f"run.device={device}"])]
    raise typer.Exit(solve_spec(spec, changes, data, output, report, as_json=as_json, quiet=quiet))


# Commands that live in modules of their own.
