"""Clusterings and decluster rules."""

from aid_partitions.isolate import Isolate
from aid_partitions.none import NoClustering
from aidcore.plugin import Plugin, hookimpl


@hookimpl
def aid_plugins() -> list[type[Plugin]]:
    return [NoClustering, Isolate]
