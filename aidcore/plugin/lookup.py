"""Using another package's plugin without importing it."""

from __future__ import annotations

from typing import Any

from aidcore.options import validate
from aidcore.plugin.registry import installed


def create(section: str, kind: str, /, **options: Any) -> Any:
    """The installed plugin of this kind, with these options."""
    return validate(installed().find(section, kind), options, section)
