"""How a column of times is stored. That leaves its days as they are, but an expression sees it.

`hour(x)` depends on the zone, and `cast(x as double)` on the unit. So a result records both, and new rows are
converted to them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import polars as pl

_UNITS = ("ms", "us", "ns")


def known_zone(zone: str | None) -> str | None:
    """A time in a zone that polars does not know is the same moment in UTC."""
    if zone:
        try:
            pl.Series([0], dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(zone).dt.hour()
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return "UTC"
    return zone


def storage_of(dtype: pl.DataType | None) -> dict[str, str]:
    """As JSON values. Empty unless the type is that of dates, time stamps or durations."""
    unit = "day" if dtype == pl.Date else getattr(dtype, "time_unit", None)
    found = {"time_unit": unit, "time_zone": getattr(dtype, "time_zone", None)}
    return {key: value for key, value in found.items() if value}


def stored_as(column: pl.Series, storage: Mapping[str, Any]) -> pl.Series:
    """The same moments or durations, as `storage_of` described others. Any other column stays as it is."""
    unit, zone = storage.get("time_unit"), storage.get("time_zone")
    if column.dtype == pl.Duration and unit in _UNITS:
        return column.cast(pl.Duration(unit))
    if column.dtype in (pl.Date, pl.Datetime) and unit in _UNITS:
        return column.cast(pl.Datetime(unit, known_zone(zone and str(zone))))
    return column.dt.date() if column.dtype == pl.Datetime and unit == "day" else column
