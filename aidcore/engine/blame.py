"""Naming the plugin that is at fault."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from aidcore.errors import AidError, PluginError

if TYPE_CHECKING:
    from aidcore.plugin.contracts import Plugin


def fault(plugin: Plugin, what: str) -> PluginError:
    package = type(plugin).__module__.partition(".")[0]
    return PluginError(
        f"The {plugin.section} plugin {plugin.kind!r}, from the package {package}, {what}. "
        "This is a bug in that plugin: report it to its authors, or choose another."
    )


@contextmanager
def blame(plugin: Plugin) -> Iterator[None]:
    """Report a crash inside as this plugin's."""
    try:
        yield
    except (AidError, MemoryError):
        raise
    except Exception as error:
        raise fault(plugin, f"failed with {type(error).__name__}: {error}") from error
