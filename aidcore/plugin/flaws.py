"""What can be seen to be wrong with a plugin's class without running it."""

from __future__ import annotations

import re

from aidcore.plugin.contracts import Clustering, DeclusterRule, Plugin, Problem, Solver

CONTRACT_OF: dict[str, type[Plugin]] = {
    contract.section: contract for contract in (Problem, Clustering, DeclusterRule, Solver)
}


def flaw(candidate: object) -> str | None:
    """A phrase that follows the class's name, as in "lacks `solve()`"; None for a sound plugin."""
    if not isinstance(candidate, type):
        return "is not a class"
    contract = CONTRACT_OF.get(str(getattr(candidate, "section", None)))
    if contract is None or not issubclass(candidate, contract):
        return "is not a subclass of Problem, Clustering, DeclusterRule or Solver"
    kind = getattr(candidate, "kind", None)
    if "kind" in candidate.model_fields:
        return 'makes `kind` an option: write kind = "name", with no annotation'
    missing = [] if isinstance(kind, str) else ["`kind`"]
    missing += [f"`{name}()`" for name in sorted(candidate.__abstractmethods__)]
    if issubclass(candidate, Solver) and candidate.refusal is Solver.refusal:
        missing += [] if isinstance(getattr(candidate, "handles", None), frozenset | set) else ["`handles`"]
    if missing:
        return f"lacks {', '.join(missing)}"
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*", candidate.kind):
        return f"has the kind {kind!r}, but a kind holds only letters, digits, '-', '_' and '.'"
    return None


def options_flaw(plugin: type[Plugin]) -> str | None:
    """The same for its options. This builds their validator, so it is kept for plugins that are used."""
    try:
        plugin.model_rebuild()
    except Exception as error:
        return f"has options that pydantic cannot build ({described(error)})"
    return None


def described(error: BaseException) -> str:
    """An exception's type and the first line of its message."""
    message = str(error).strip().partition("\n")[0][:300].rstrip(".")
    return f"{type(error).__name__}: {message}" if message else type(error).__name__
