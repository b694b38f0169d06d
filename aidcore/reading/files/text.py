"""Delimited text files as a source. Columns are detected on the first rows, and on all only in doubt."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import islice
from typing import Any

import polars as pl

from aidcore.backend.arrays import HostArray
from aidcore.reading.files import totals
from aidcore.reading.files.cells import Missing, Reading, loose_numbers, present
from aidcore.reading.files.delimited import TAIL, DelimitedFile, Run, last_rows
from aidcore.reading.files.detection import Ambiguous, CellCounts, Detector, count_cells
from aidcore.reading.files.parsing import Parser, TextChunk
from aidcore.reading.files.parts import align
from aidcore.reading.names import listing
from aidcore.reading.source import ROW, BadRow, Source, key_of, scan
from aidcore.spec.data import DataSpec

_SAMPLE_BYTES = 2**16  # of each file's start, on which kinds are detected
_SAMPLE_FILES = 4  # more would only delay a folder of many parts
_SAMPLE_PER_COLUMN = 200  # bytes: some twenty rows of a wide table
_CHUNK_BYTES = 2**23  # larger chunks are parsed no faster
_CHUNK_PER_COLUMN = 2**13  # bytes, because polars has a fixed cost for each column of a chunk
_SMALL_CHUNK, _TINY_CHUNK = 2**18, 2**12  # below the first, fixed costs dominate; a tight budget may go lower
_CHUNKS_IN_MEMORY, _SMALL_CHUNKS_IN_MEMORY = 100, 8  # several are parsed at once, and grow as they are


class TextSource(Source):
    lookahead = 3  # so that reading, parsing and encoding overlap
    typed = False
    parser = Parser

    def __init__(self, files: Sequence[DelimitedFile], data: DataSpec, memory: int) -> None:
        first = files[0]
        names = first.layout.names
        super().__init__([name or f"column_{at + 1}" for at, name in enumerate(names)], memory)
        self.unnamed = {at for at, name in enumerate(names) if not name or name == "Unnamed: 0"}
        self.stamps = [file.stamp for file in files]
        self.detected = {
            "format": "csv",
            "compression": first.compression,
            "encoding": first.encoding,
            "separator": first.layout.separator,
            "header_row": first.layout.header_row,
        }
        self._files, self._data = files, data
        self.notes += [
            f"Left out the row of units below the header of {file.name}: {listing(file.layout.units)}."
            for file in files
            if file.layout.units
        ][:1]
        self._positions = [align(file.layout.names, names, file.name, first.name) for file in files]
        self._missing = Missing.of(data.missing_values)
        self._guessed = {file.name for file in files if file.encoding == "cp1252" and not data.encoding}
        self._readings: dict[int, Reading] = {}
        self._surveyed: set[int] = set()
        self._nulls: tuple[str, ...] = ()
        self._footers: dict[int, int] = {}
        """For each file whose end has been seen, how many rows there are no part of the table."""
        self._counts: dict[int, CellCounts] = {}
        self._counts, ends = self._sample()
        if sum(self._footer(index, run, whole=True) for index, run in ends.items()):
            self._counts = self._sample()[0]

    def _sample(self) -> tuple[dict[int, CellCounts], dict[int, Run]]:
        """Counts for every column, since unused ones can show the decimal mark; and the files read whole."""
        everything = dict.fromkeys(range(len(self.header.names)))
        size = max(_SAMPLE_BYTES, _SAMPLE_PER_COLUMN * len(everything))
        frames, whole = [], dict[int, Run]()
        for index, file in enumerate(self._files[:_SAMPLE_FILES]):
            for run in islice(file.runs(size), 1):
                chunk = TextChunk(
                    self._parser(index, everything), run.text, None, self._footers.get(index, 0)
                )
                frames += [frame for _, _, frame in scan(iter([chunk]), lambda frame: frame.drop(ROW), 1)]
                whole |= {index: run} if run.last else {}
        if not frames:
            return dict.fromkeys(everything, CellCounts()), whole
        cells = pl.concat(frames, how="diagonal")
        values = cells.unpivot()["value"]
        self._nulls = tuple(values.filter(values.is_in(self._missing.in_text)).unique())
        return _total([count_cells(cells, self._missing)], everything), whole

    def choose(
        self, columns: Collection[int], labels: Collection[int] = (), known: Mapping[int, Any] | None = None
    ) -> None:
        self._columns, self._labels, self._known = list(columns), set(labels), known or {}
        self._survey([column for column in columns if not self._counts[column].cells])
        try:
            self._detect()
        except Ambiguous:
            if not self.reconsider():
                raise

    def reconsider(self) -> bool:
        if self._surveyed.issuperset(self._columns):
            return False
        self._survey(self._columns)
        self._detect()
        return True

    def _survey(self, columns: Collection[int]) -> None:
        """Replace the counts of these columns with those over all rows."""
        if wanted := dict.fromkeys(column for column in columns if column not in self._surveyed):
            found = scan(
                self._chunks(wanted),
                lambda frame: count_cells(frame.drop(ROW), self._missing),
                self.lookahead,
            )
            self._counts |= _total((counts for _, _, counts in found), wanted)
            self._surveyed.update(wanted)

    def _detector(self) -> Detector:
        first = self._files[0]
        return Detector(self._counts.values(), self._data, first.layout.separator, first.name)

    def _detect(self) -> None:
        detector = self._detector()
        self._readings = {
            at: detector.reading(
                self._counts[at], self.header.names[at], at in self._labels, self._known.get(at, {})
            )
            for at in self._columns
        }
        self.kinds = {column: reading.kind for column, reading in self._readings.items()}
        for key in ("decimal", "thousands", "date_order"):
            found = {getattr(reading, key) for reading in self._readings.values()} - {None, ""}
            self.detected[key] = found.pop() if len(found) == 1 else None

    def is_blank(self, column: int) -> bool:
        return not self._counts[column].cells

    def describe(self, column: int) -> dict[str, Any]:
        return {
            key: value for key, value in asdict(self._readings[column]).items() if value and key != "label"
        }

    def warnings(self) -> list[str]:
        warnings = list(self.notes)
        if self._guessed:
            warnings.append(
                f"{min(self._guessed)} is not all UTF-8, so its other bytes were read as cp1252 (Western "
                "European). If names or levels look wrong, set data.encoding."
            )
        commas = [at for at, how in self._readings.items() if how.decimal == "," and self._counts[at].comma]
        if commas and any(
            how.decimal == "." and self._counts[at].point for at, how in self._readings.items()
        ):
            warnings.append(
                f"Read {listing(self.header.names[at] for at in commas)} with decimal commas, although other "
                "columns have decimal points. If those cells are no numbers, use data.categorical."
            )
        return warnings

    def chunks(self) -> Iterator[TextChunk]:
        return self._chunks(self._readings)

    def _chunks(self, readings: Mapping[int, Reading | None]) -> Iterator[TextChunk]:
        for index, file in enumerate(self._files):
            parser = self._parser(index, readings)
            for number, run in enumerate(file.runs(self._chunk_bytes)):
                footer = self._footer(index, run, whole=not number) if run.last else 0
                yield TextChunk(parser, run.text, run.extent, footer)

    @property
    def _chunk_bytes(self) -> int:
        least = min(max(self.memory // _SMALL_CHUNKS_IN_MEMORY, _TINY_CHUNK), _SMALL_CHUNK)
        most = max(_CHUNK_BYTES, _CHUNK_PER_COLUMN * len(self.header.names))
        return min(max(self.memory // _CHUNKS_IN_MEMORY, least), most)

    def _parser(self, index: int, readings: Mapping[int, Reading | None]) -> Parser:
        file, positions = self._files[index], self._positions[index]
        return self.parser(
            file.origin,
            file.layout.separator,
            tuple(f"unnamed{j}" if at is None else key_of(at) for j, at in enumerate(positions)),
            file.layout.names,
            {key_of(at): (self.header.names[at], reading) for at, reading in readings.items()},
            self._missing,
            file.errors,
            self._nulls if any(readings.values()) else (),
            self._guessed,
        )

    def _footer(self, index: int, run: Run, whole: bool) -> int:
        """`run` is the last of its file, and with `whole` the only one."""
        if index not in self._footers:
            self._footers[index] = 0
            with suppress(BadRow):  # reading the rows proper reports it, with its place
                found = totals.find_footer(
                    self._tail(index, run, whole), self._files[index].name, self._data.total_row
                )
                self._footers[index] = found.rows
                self.notes += found.warnings
        return self._footers[index]

    def _tail(self, index: int, run: Run, whole: bool) -> totals.Tail:
        used = [at for at, seen in self._counts.items() if seen.cells or at not in self.unnamed]
        used = used[: totals.COLUMNS]
        parser, detector = self._parser(index, dict.fromkeys(used)), self._detector()
        cells = {at: present(pl.col(key_of(at)), self._missing.in_values) for at in used}
        numbers = [
            loose_numbers(cell, detector.likely_decimal(self._counts[at]))
            for at, cell in cells.items()
            if self._counts[at].kind == "number" and at not in self.unnamed
        ]

        def everything() -> Iterator[HostArray]:
            for part in self._files[index].runs(self._chunk_bytes):
                yield parser.parse(part.text)[0].select(numbers).to_numpy()

        text = last_rows(run.text, max(TAIL, _SAMPLE_PER_COLUMN * len(self.header.names)))
        rows = parser.parse(text)[0]
        whole &= len(text) == len(run.text) and rows.height <= totals.ROWS
        rows = rows.tail(totals.ROWS)
        return totals.Tail(
            rows.select(ROW, *cells.values()), rows.select(numbers), None if whole else everything
        )


def _total(found: Iterable[Mapping[str, CellCounts]], columns: Iterable[int]) -> dict[int, CellCounts]:
    total = dict.fromkeys(columns, CellCounts())
    for counts in found:
        total = {column: seen + counts[key_of(column)] for column, seen in total.items()}
    return total
