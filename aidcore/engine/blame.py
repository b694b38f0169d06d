"""Naming the plugin that is at fault."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from aidcore.errors import AidError, PluginError

if TYPE_CHECKING:
    from aidcore.plugin.contracts import Plugin


def fault(plugin: Plugin | type[Plugin], what: str) -> PluginError:
    """The error for a plugin that did `what`. It names the distribution, which is what users install."""
    from aidcore.plugin.registry import installed  # that package imports the engine

    culprit = plugin if isinstance(plugin, type) else type(plugin)
    source = installed().origin(culprit) or f"the module {culprit.__module__}"
    return PluginError(
        f"The {plugin.section} plugin {plugin.kind!r}, from {source}, {what.rstrip('.')}. "
        "This is a bug in that plugin: report it to its authors, or choose another."
    )


@contextmanager
def blame(plugin: Plugin | type[Plugin]) -> Iterator[None]:
    """Report a crash inside as this plugin's. So is `sys.exit`, which could pass for success."""
    try:
        yield
    except (AidError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise fault(plugin, f"failed with {type(error).__name__}: {error}") from error
