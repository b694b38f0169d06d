"""The errors that aidcore raises, and help with wording them."""

from __future__ import annotations

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aidcore.result import Result


class AidError(Exception):
    """The base of aidcore's errors. A message gives the cause, the place and the remedy."""


class SpecError(AidError, ValueError):
    """A spec or an option that cannot be run."""


class DataError(AidError, ValueError):
    """Data that cannot be read or fitted."""


class DeviceError(AidError):
    """A device or a cluster that cannot be used."""


class OutputError(AidError):
    """A file that cannot be written, or must not be."""


class PluginError(AidError):
    """A plugin crashed or broke its contract: a bug in that plugin, not bad input."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C ended a run. `result` holds the best fits found until then."""

    def __init__(self, result: Result) -> None:
        super().__init__("interrupted; the best fit so far is in this exception's `result`")
        self.result = result

    def __reduce__(self) -> tuple[type[Interrupted], tuple[Result]]:
        return type(self), (self.result,)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` may be a misspelling of."""
    by_folded = {candidate.casefold(): candidate for candidate in known}
    near = difflib.get_close_matches(name[:200].casefold(), by_folded, n=1)
    return by_folded[near[0]] if near else None


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or lists some if none is near."""
    candidates = list(dict.fromkeys(known))
    if (near := nearest(name, candidates)) is not None:
        return f"Did you mean {near!r}?"
    names = [repr(candidate) for candidate in candidates]
    if not names:
        return "There is none to choose from."
    return f"Choose from {', '.join(names[:12])}{', …' if len(names) > 12 else '.'}"


def require(module: str, *, extra: str, purpose: str, distribution: str = "aidcore") -> ModuleType:
    """Import an optional dependency, or say which extra of `distribution` brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise SpecError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            + install_advice(extra, distribution)
        ) from error


def install_advice(extra: str, distribution: str = "aidcore") -> str:
    return f"Install {distribution} with the extra '{extra}': pip install \".[{extra}]\" in its checkout."
