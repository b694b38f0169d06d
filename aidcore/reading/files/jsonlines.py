"""JSON Lines: an object on each line. Its values become cells of text, as in a CSV file."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from aidcore.reading.files.delimited import DelimitedFile
from aidcore.reading.files.detection import CellCounts
from aidcore.reading.files.layout import FENCE, Layout, check_width
from aidcore.reading.files.parsing import Parser
from aidcore.reading.files.text import TextSource
from aidcore.reading.names import listing, quote
from aidcore.reading.source import BadColumn, BadRow
from aidcore.spec.data import DataSpec

_RUN_BYTES = 2**22  # for finding the keys, which builds every value of a run at once
_HOLDS: dict[type, str] = {list: "nested", dict: "nested", str: "text"}
_ON_LINE = "object"
"""A column that is null only for empty lines: an object whose values are all missing is still a row."""


def _objects(text: str) -> list[dict[str, Any] | None]:
    """Slower than polars, but it takes NaN, as Python writes it, and finds the line that is wrong."""
    found: list[dict[str, Any] | None] = []
    for row, line in enumerate(text.removesuffix("\n").split("\n")):
        if not line.strip() or FENCE.match(line) or line.lstrip().startswith(("//", "#")):
            found.append(None)
            continue
        try:
            found.append(json.loads(line))
        except (ValueError, RecursionError) as error:
            cause = getattr(error, "msg", "it is too large")
            raise BadRow(
                f"the line is not whole JSON ({cause}). Write one object on each line.", row
            ) from None
        if not isinstance(found[-1], dict):
            raise BadRow(f"{quote(line)} is no JSON object. Write one object on each line.", row)
    return found


def _cell(value: Any) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return None if value != value else json.dumps(value)


class JsonFile(DelimitedFile):
    def _find_layout(self, text: str, data: DataSpec, hints: Collection[str]) -> Layout:
        self.holds: dict[str, set[str]] = defaultdict(set)
        """For each key: whether it has "text", "value"s such as numbers, or "nested" lists and objects."""
        self._note(text)
        return Layout("", 0, 0, ())

    def find_keys(self) -> None:
        """A key may first appear on any line."""
        for run in self.runs(_RUN_BYTES):
            try:
                schema = pl.scan_ndjson(run.text, infer_schema_length=None).collect_schema()
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                self._note(run.text.decode(errors="replace"))
                continue
            for key, dtype in schema.items():
                kind = "nested" if dtype.is_nested() else "text" if dtype == pl.String else "value"
                self.holds[key].update([] if dtype == pl.Null else [kind])
            check_width(len(self.holds), self.name)
        self.layout = replace(self.layout, names=tuple(self.holds) or ("",))

    def _note(self, text: str) -> None:
        for line in text.split("\n"):
            with suppress(BadRow):  # reading the rows proper reports it, with its place
                for key, value in (_objects(line)[0] or {}).items():
                    kind = _HOLDS.get(type(value), "value")
                    self.holds[key].update([] if value is None else [kind])
                check_width(len(self.holds), self.name)


@dataclass(frozen=True)
class JsonParser(Parser):
    def _split(self, run: bytes) -> pl.DataFrame:
        keys = {name: key for key, name in zip(self.keys, self.names, strict=True) if key in self.readings}
        with suppress(pl.exceptions.PolarsError, pl.exceptions.PanicException):
            cells = pl.read_ndjson(run, schema=dict.fromkeys(keys, pl.String))
            if keys and cells.height == run.removesuffix(b"\n").count(b"\n") + 1:  # polars skips empty lines
                cells.columns = list(keys.values())
                return cells.with_columns(pl.lit(0).alias(_ON_LINE))
        objects = _objects(self._valid(run))
        columns = {
            key: [_cell(row.get(name)) if row else None for row in objects] for name, key in keys.items()
        }
        on_line = pl.Series(_ON_LINE, [None if row is None else 0 for row in objects], dtype=pl.Int8)
        return pl.DataFrame(
            [on_line, *(pl.Series(key, cells, dtype=pl.String) for key, cells in columns.items())]
        )


def _is_text(quoted: CellCounts) -> bool:
    """Whole numbers in quotes may be codes, but JSON has no other way to write a date or an exact decimal."""
    if quoted.kind == "number":
        return not (quoted.point or quoted.either_point)
    return quoted.kind not in ("date", "empty")


class JsonSource(TextSource):
    typed = True
    parser = JsonParser

    def __init__(self, files: Sequence[JsonFile], data: DataSpec, memory: int) -> None:
        for file in files:
            file.find_keys()
        super().__init__(files, data.model_copy(update={"decimal": ".", "thousands": ""}), memory)
        if data.missing_values is None:  # JSON has null, so among words NA is a word
            self._missing = replace(self._missing, in_text=())
        self.detected = {"format": "json lines", "compression": files[0].compression}
        holds: dict[int | None, set[str]] = defaultdict(set)
        for file, positions in zip(files, self._positions, strict=True):
            for at, kinds in zip(positions, file.holds.values(), strict=False):
                holds[at] |= kinds
        self._nested = {at for at, kinds in holds.items() if "nested" in kinds}
        self.coded = {at for at, kinds in holds.items() if kinds == {"text"} and at is not None}

    def choose(
        self, columns: Collection[int], labels: Collection[int] = (), known: Mapping[int, Any] | None = None
    ) -> None:
        """Text in quotes stays text unless it spells dates or fractions, or numbers are asked for."""
        for name in (self.header.names[at] for at in columns if at in self._nested):
            raise BadColumn(
                f"Column {quote(name)} of {self.stamps[0].name} holds lists or objects. Leave it out by "
                "listing the other features, or write one flat object for each row.",
                name,
            )
        quoted = [at for at in self.coded.intersection(columns) if _is_text(self._counts[at])]
        numbers = {at for at in quoted if self._counts[at].kind == "number"}
        self._digits = sorted(numbers.difference(labels, known or ()))
        super().choose(columns, labels, {at: {"kind": "text"} for at in quoted} | dict(known or {}))

    def warnings(self) -> list[str]:
        if not self._digits:
            return super().warnings()
        return [
            *super().warnings(),
            f"The whole numbers of {listing(self.header.names[at] for at in self._digits)} stand in quotes, "
            "so they are taken as categories. List such a column in data.categorical, or derive numbers from "
            "it with cast(x as double).",
        ]
