"""Finding the installed plugins."""

from __future__ import annotations

from functools import cache
from importlib.metadata import entry_points

import pluggy

from aidcore.errors import SpecError, suggest
from aidcore.plugin import hookspecs
from aidcore.plugin.contracts import Plugin


class Registry:
    def __init__(self) -> None:
        manager = pluggy.PluginManager("aid")
        manager.add_hookspecs(hookspecs)
        for entry in entry_points(group="aid"):
            manager.register(entry.load(), entry.name)
        self._classes = [plugin for offered in manager.hook.aid_plugins() for plugin in offered]

    def classes(self, section: str) -> dict[str, type[Plugin]]:
        return {plugin.kind: plugin for plugin in self._classes if plugin.section == section}

    def find(self, section: str, kind: str) -> type[Plugin]:
        known = self.classes(section)
        if kind not in known:
            raise SpecError(f"{section}.kind: there is no {section} {kind!r}. {suggest(kind, known)}")
        return known[kind]


@cache
def installed() -> Registry:
    return Registry()
