"""From the `data` section of a spec to a table. polars is imported only once a table is loaded."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from aidcore.data.budget import default_memory
from aidcore.data.table import Table
from aidcore.reading.exhaustion import exhaustion_reported
from aidcore.reading.files.paths import find_files
from aidcore.spec.data import STANDARD_INPUT, DataSpec


def source_files(data: DataSpec) -> list[Path]:
    """The files that `load_table` would read."""
    return [Path("/dev/stdin")] if data.path == STANDARD_INPUT else find_files(data.path)


def load_table(
    data: DataSpec,
    *,
    memory: int | None = None,
    cluster: str | None = None,
    in_pieces: bool = False,
    intercept: bool = True,
    role: str = "clusters",
) -> Table:
    """Read, check and encode a table. Its rows are streamed if they do not fit well within `memory` bytes.

    `cluster` names the column that becomes `Block.groups`. With `in_pieces` the rows are `StreamedRows`
    whatever their size, and no copy is kept of pieces that can be read from their files: for workers that
    load the pieces themselves. `intercept` is the problem's, by which a formula codes its factors.
    `role` says whether the groups are "clusters" or "folds".
    """
    with exhaustion_reported():
        return _load(data, memory or default_memory(), cluster, in_pieces, intercept, role)


def _load(
    data: DataSpec, memory: int, cluster: str | None, in_pieces: bool, intercept: bool, role: str
) -> Table:
    from aidcore.data.streaming.rows import StreamedRows
    from aidcore.formula.terms import read_formula
    from aidcore.reading.encoding.assembly import assemble
    from aidcore.reading.encoding.roles import make_recipe
    from aidcore.reading.files.formats import open_source
    from aidcore.reading.source import BadRow

    hints = [*data.targets, *(data.features or []), *data.categorical, *data.absorb]
    hints += filter(None, [data.weights, cluster])
    hints += () if data.formula is None else read_formula(data.formula).names
    source = open_source(data, memory, hints)
    recipe, warnings = make_recipe(source, data, cluster, intercept, role)
    table = None
    while table is None:
        try:
            table = assemble(source, recipe, in_pieces)
        except BadRow as bad:
            if not (bad.doubtful and source.reconsider()):
                raise
    detected = {key: value for key, value in source.detected.items() if value is not None}
    detected["columns"] = recipe.describe(source, recipe.names)
    detected["streamed"] = isinstance(table.rows, StreamedRows)
    return replace(table, warnings=(*source.warnings(), *warnings, *table.warnings), detected=detected)
