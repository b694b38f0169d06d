"""`aid fit`: a table and a formula stand for a spec."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from aidcore.cli.delivery import Delivery
from aidcore.cli.solve import run_spec
from aidcore.errors import SpecError
from aidcore.spec.files import changed, load_spec
from aidcore.spec.writing import path_from, toml_text


def fit_formula(
    table: str,
    formula: str,
    quantile: str | None,
    noncrossing: bool,
    se: str | None,
    changes: list[str],
    data: str | None,
    save: Path | None,
    delivery: Delivery,
) -> int:
    """Returns the exit code."""
    if Path(table).suffix.lower() == ".toml":
        raise SpecError(f"{table} is a spec, not a table. Run it with `aid solve`.")
    sections: dict[str, Any] = {
        "data": {"path": table, "formula": formula},
        "problem": {"kind": "regression"},
    }
    if quantile is not None:
        sections["problem"]["quantile"] = _levels(quantile)
    if noncrossing:
        sections["problem"]["noncrossing"] = True
    if se is not None:
        sections["inference"] = {"method": se}
    sections = changed(sections, changes)
    spec = load_spec(sections, (), data)
    if save:
        sections["data"]["path"] = path_from(save, spec.data.path)
        as_json = save.suffix.lower() == ".json"
        delivery.spec = save, json.dumps(sections, indent=2) + "\n" if as_json else toml_text(sections)
    return run_spec(spec, [], delivery)


def _levels(text: str) -> float | list[float]:
    try:
        levels = [float(part) for part in text.strip().removeprefix("[").removesuffix("]").split(",")]
    except ValueError:
        raise SpecError(f"--quantile {text}: write numbers between commas, as in 0.1,0.5,0.9.") from None
    return levels if len(levels) > 1 else levels[0]
