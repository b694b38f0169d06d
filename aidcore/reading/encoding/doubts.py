"""Text that may not be meant as categories: ids, numbers in some dress, and levels spelt in two ways."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from aidcore.errors import DataError
from aidcore.reading.files.cells import MAYBE_LEVELS, UNITS
from aidcore.reading.names import fold, quote

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?")
_WITH_UNIT = re.compile(r"[-+]?\d[\d.,]* ?([^\d\s.,+-]{1,8}[23]?)")
_CURRENCY = (
    rf"[A-Z]{{0,2}}[{UNITS}¢₠-⃀]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|BRL|MXN|ZAR"
    r"|kr\.?|Rs\.?|Fr\.|zł|Kč"
)
_DIGITS = r"[-+−]?[.,]?\d[\d.,'’]*"
_AMOUNT = re.compile(rf"""{_DIGITS}[-−]?|[-−]?\({_DIGITS}\)|'{_DIGITS}|="{_DIGITS}\"""")
"""Without spaces and currency: accountants' negatives, and numbers that a spreadsheet keeps as text."""
_SUBTOTALS = ("total", "totals", "subtotal", "grand total", "sum")
_FEW_LEVELS = 5  # so few are no id, even in a tiny table
_ID_SHARE = 0.8  # of levels to rows: with more, most rows have a coefficient to themselves
_MOST_SIZES = 12  # more numbers with one unit are measurements, and not sizes on offer


def looks_like_id(levels: int, rows: int) -> bool:
    return levels > _FEW_LEVELS and levels > _ID_SHARE * rows


def _undressed(level: str) -> str:
    rest, currencies = re.subn(_CURRENCY, "", "".join(level.split()), count=1)
    return re.sub("(?:[kKM]|bn)$", "", rest) if currencies else rest


def _amount(levels: Sequence[str]) -> str | None:
    """An example, if at least half the levels are numbers in some dress, and not all are bare digits."""
    amounts = [level for level in levels if _AMOUNT.fullmatch(_undressed(level))]
    dressed = [level for level in amounts if not level.isdigit()]
    odd = (level for level in dressed if not _NUMBER.fullmatch(level))
    return next(odd, dressed[0]) if dressed and 2 * len(amounts) >= len(levels) else None


def doubt_typed_text(name: str, levels: Sequence[str]) -> list[str]:
    """Where the source itself says that a column is text, that holds, but not silently."""
    if example := _amount(levels):
        return [
            f"Column {name} is stored as text, so numbers such as {quote(example)} are taken as categories. "
            "Convert it to numbers, or declare it categorical."
        ]
    return []


def doubt_spellings(name: str, levels: Sequence[str]) -> list[str]:
    first: dict[str, str] = {}
    for level in levels:
        other = first.setdefault(fold(unicodedata.normalize("NFKC", level)).rstrip("."), level)
        if other != level:
            return [
                f"In column {name}, {quote(other)} and {quote(level)} are taken as different levels. "
                "Spell them alike if they mean the same, or else declare the column categorical."
            ]
    return []


def doubt_text(name: str, levels: Sequence[str]) -> list[str]:
    """Warnings about a text file's column of categories; an error if it more likely holds numbers."""
    words = [level for level in levels if not _NUMBER.fullmatch(level)]
    if words and 2 * len(words) < len(levels):
        raise DataError(
            f"Column {name} holds mostly numbers, but also {quote(words[0])}. Correct such cells, "
            "add them to data.missing_values, or list the column in data.categorical."
        )
    if words and (example := _amount(levels)):
        raise DataError(
            f"Column {name} holds numbers in a form that is not read, such as {quote(example)}. Save them "
            "as plain numbers, with a leading minus sign where they are negative, or list the column in "
            "data.categorical."
        )
    units = {found[1] if (found := _WITH_UNIT.fullmatch(level)) else None for level in words}
    warnings = []
    if len(units) == 1 and None not in units and len(levels) > 1:
        doubt = f"Column {name} holds numbers with a unit, such as {quote(words[0])}"
        remedy = "Remove the unit to fit them as numbers, or list the column in data.categorical."
        if len(levels) > _MOST_SIZES:
            raise DataError(f"{doubt}. {remedy}")
        warnings.append(f"{doubt}, and is taken as categories. {remedy}")
    for level in levels:
        if level in MAYBE_LEVELS:
            warnings.append(
                f"In column {name}, {quote(level)} is taken as a level. If it stands for a missing value, "
                "add it to data.missing_values."
            )
        elif level.casefold() in _SUBTOTALS:
            warnings.append(
                f"Column {name} has the level {quote(level)}. If its rows add up the others, leave them out "
                "with data.filter."
            )
    return warnings
