"""Finding the separator and the header among a file's first rows."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from aidcore.common import limits
from aidcore.errors import DataError
from aidcore.reading.files.cells import UNITS, Missing
from aidcore.reading.names import fold, tidy_name
from aidcore.spec.data import DataSpec

_SEPARATORS = "\t;|,"  # on a tie the comma loses, because it also occurs in numbers and in prose
_RECORDS = 200  # rows that are looked at: more than any title has
_TITLE_ROWS = 100  # of those, the ones that may be the header
_SEPARATED = 0.2  # the share of rows that must agree on a width; the others may be a title
_SPACED = 0.9  # the same for spaces, which prose has too
_LONGEST_UNIT = 30  # characters
FENCE = re.compile(r"\s*(```|~~~)")
"""The line that opens or closes a block in Markdown."""
_RULE = re.compile(r"\s*(:?-{2,}:?|:-+:?|-:|={3,})?\s*")
_VALUE = re.compile(r"[^\w(\[]{0,2}\d|\([\d.,]+\)$")  # as 12 kg, <5 and (1.5) are, and (1000 t) is not
_BRACKETED = re.compile(r"\(.*\)|\[.*\]")
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")


@dataclass(frozen=True)
class Layout:
    separator: str
    header_row: int
    """Counted from 1; 0 if there is none."""
    lines: int
    """The lines before the first row of data."""
    names: tuple[str, ...]
    """Empty for a column that has none."""
    below_header: int = 0
    """The rows between the header and the data: a rule, or units."""
    units: tuple[str, ...] = ()


def find_layout(text: str, file: str, data: DataSpec, hints: Collection[str]) -> Layout:
    """`text` is the file's beginning, with `\\n` for line ends. `hints` are likely column names."""
    if not text.strip(' \t\n,;|"'):
        raise DataError(f"{file} is empty: it has no header and no rows. Check how it was saved.")
    if re.match(r'\s*(\[\s*[\[{]|\{\s*"|<\?xml|<!doctype|<html)', text, re.IGNORECASE):
        raise DataError(f"{file} holds JSON, XML or HTML. Save the table as CSV, Parquet or JSON Lines.")
    fenced = FENCE.match(text)
    text = re.sub(r"(?m)^ *(```|~~~).*", "", text) if fenced else text
    declared = re.match(r'"?sep=([\t -~])"?\n', text)
    separator = data.separator or (declared[1] if declared else _find_separator(text, data.header_row or 0))
    rows, ends = _records(text, separator, _RECORDS + (data.header_row or 0))
    if data.header_row == 0:
        names = [f"column_{j + 1}" for j in range(max(map(len, rows), default=0))]
        skipped = fenced[0].count("\n") + 1 if fenced else 0
        return Layout(separator, 0, skipped, _within_limit(names, file), skipped)
    if len(rows) < (data.header_row or 1):
        raise DataError(
            f"{file} has no header in row {data.header_row or 1}. Check data.header_row, and look for a "
            "quote that is never closed."
        )
    index = data.header_row - 1 if data.header_row else _find_header(rows, {fold(h) for h in hints}, file)
    names = [tidy_name(name) for name in rows[index]]
    last = index + (len(rows) > index + 2 and _is_rule(rows[index + 1]))
    body = [row for row in rows[last + 1 :] if _filled(row)]
    if len(body) > 1 and _has_row_names(names, body):
        names.insert(0, "")
    labels = {at for at, name in enumerate(names) if fold(name) in map(fold, data.categorical)}
    units = _units(body, labels, data.missing_values) if body and body[0] is rows[last + 1] else ()
    last += bool(units)
    return Layout(separator, index + 1, ends[last], _within_limit(names or [""], file), last - index, units)


def _is_rule(row: list[str]) -> bool:
    """The dashes below the header of a table in Markdown, or from a database's shell."""
    return all(map(_RULE.fullmatch, row)) and any(len(cell.strip()) > 2 for cell in row)


def _units(body: list[list[str]], labels: Collection[int], spellings: list[str] | None) -> tuple[str, ...]:
    """The first row's words, if they give the units of the numbers below and it can be no observation."""
    first, missing = [cell.strip() for cell in body[0]], Missing.of(spellings).in_values
    above_numbers, elsewhere = list[str](), list[str]()
    for at in sorted(_filled(first)):
        below = [
            cell for row in body[1:] if at < len(row) and (cell := row[at].strip()) and cell not in missing
        ]
        numbers = sum(bool(_NUMBER.fullmatch(cell.strip(UNITS))) for cell in below)
        if first[at] in below or len(first[at]) > _LONGEST_UNIT or _VALUE.match(first[at]):
            return ()
        numeric = at not in labels and 2 * numbers > len(below)
        (above_numbers if numeric else elsewhere).append(first[at])
    words = tuple(cell for cell in above_numbers if cell not in missing)
    alone = len(first) > 1 and all(cell in missing for cell in elsewhere)
    # One word above one column of numbers may be a typo, and one word above them all may mean "not known".
    return words if len(set(words)) > 1 or alone or any(map(_BRACKETED.fullmatch, words)) else ()


def _within_limit(names: list[str], file: str) -> tuple[str, ...]:
    check_width(len(names), file)
    return tuple(names)


def check_width(columns: int, file: str) -> None:
    if columns > limits.COLUMNS:
        raise DataError(
            f"{file} has {columns:,} columns or more, and the limit is {limits.COLUMNS:,} columns. "
            "Save only those that the fit needs, with one row for each observation."
        )


def _records(text: str, separator: str, most: int) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    lines = (line.strip(" \n") + "\n" if separator == " " else line for line in io.StringIO(text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    with suppress(csv.Error):  # reading the rows proper reports it, with its place
        for row in islice(reader, most):
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _filled(row: list[str]) -> set[int]:
    return {position for position, cell in enumerate(row) if cell.strip()}


def _find_separator(text: str, header_row: int) -> str:
    def agreement(separator: str) -> float:
        """The share of rows that have the commonest width above one."""
        rows = _records(text, separator, _RECORDS + header_row)[0][max(header_row - 1, 0) :]
        widths = [len(row) for row in rows if len(row) > 1 or _filled(row)]
        several = Counter(width for width in widths if width > 1)
        return max(several.values()) / len(widths) if several else 0.0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    first, *others = [line for line in text.split("\n", _RECORDS)[:_RECORDS] if line.strip()] or [""]
    if best == "," and "," not in first and all(_NUMBER.fullmatch(line) for line in others):
        return ";"  # one column, with decimal commas
    if scores[best] > _SEPARATED:
        return best
    spaced = any(_NUMBER.fullmatch(cell) for line in others[-1:] for cell in line.split())
    if spaced and agreement(" ") > _SPACED and len(first.split()) > 1:
        return " "
    return best if scores[best] else ","


def _find_header(rows: list[list[str]], hints: set[str], file: str) -> int:
    """The first row that has a cell above each column of data. Names that the spec uses count for more."""
    filled = [_filled(row) for row in rows]
    used = [cells for cells in filled if cells] or [set()]
    later = used[len(used) // 2 :]
    counts = Counter(position for cells in later for position in cells)
    columns = {position for position, count in counts.items() if 2 * count >= len(later)}
    needed = max(len(columns) - 1, min(len(columns), 2), 1)  # a saved index has no name

    def is_words(index: int) -> bool:
        return len(filled[index]) >= needed and not any(_NUMBER.fullmatch(cell) for cell in rows[index])

    if hints:
        ranks = [
            (len(hints.intersection(map(fold, row))), len(cells) >= needed, is_words(index))
            for index, (row, cells) in enumerate(zip(rows[:_TITLE_ROWS], filled, strict=False))
        ]
        if max(ranks)[0]:
            return ranks.index(max(ranks))
    full = [index for index, cells in enumerate(filled) if len(cells) >= needed] or [0]
    header = full[0]
    numbers = next((index for index in full if not is_words(index)), None)
    if numbers is not None and numbers - 1 in full and numbers >= 2 and not filled[numbers - 2]:
        header = numbers - 1  # notes, an empty row, and then the table
    cells = [cell.strip() for cell in rows[header] if cell.strip()]
    if cells and all(map(_NUMBER.fullmatch, cells)) and not all(map(str.isdigit, cells)):
        raise DataError(
            f"Row {header + 1} of {file} holds numbers where the column names should be. "
            "Add a header, or set data.header_row: 0 names the columns column_1, column_2 and so on."
        )
    return header


def _has_row_names(names: list[str], body: list[list[str]]) -> bool:
    """R's write.table gives its rows one cell more than the header: a count from 1, with no name."""
    return all(
        len(row) == len(names) + 1 and row[-1].strip() and row[0] == str(number)
        for number, row in enumerate(body[:-1], start=1)
    )
