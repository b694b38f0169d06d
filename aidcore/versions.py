"""The versions that a result records. Slow look-ups are made once for each process."""

from __future__ import annotations

import sys
from functools import cache

import aidcore
from aidcore.plan import Plan


def versions_used(plan: Plan) -> dict[str, str]:
    """Of Python, of the numerical libraries that have been imported, and of the plugins' packages."""
    versions = {"aidcore": aidcore.__version__, "python": sys.version.split()[0]}
    for name in ("numpy", "scipy", "polars", "clarabel", "pyomo", "cupy", "distributed"):
        if isinstance(version := getattr(sys.modules.get(name), "__version__", None), str):
            versions[name] = version
    if "highspy" in sys.modules:
        versions |= _distribution("highspy")
    for plugin in plan.plugins:
        versions |= _offering().get(type(plugin).__module__.partition(".")[0], {})
    return versions


@cache
def _distribution(name: str) -> dict[str, str]:
    from importlib import metadata

    try:
        return {name: metadata.version(name)}
    except metadata.PackageNotFoundError:
        return {}


@cache
def _offering() -> dict[str, dict[str, str]]:
    """For each package that offers plugins, its distribution and version."""
    from importlib import metadata

    return {
        entry.module.partition(".")[0]: {entry.dist.name: entry.dist.version}
        for entry in metadata.entry_points(group="aid")
        if entry.dist
    }
