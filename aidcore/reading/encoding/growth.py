"""Short expressions that grow without bound: in the plan that polars makes of them, or in their texts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

_COPIES = {"nullif": 2, "left": 4, "replace": 4, "substr": 4, "substring": 4, "split_part": 2, "strpos": 2}
"""About how often polars writes out the arguments of these functions."""
_ENDS_A_TERM = (",", "and", "or", "when", "then", "else")


@dataclass
class _Group:
    """What stands between two brackets, or between `case` and `end`."""

    function: str = ""
    compares: bool = False
    """Whether it is `case x when ...`, which repeats x for each branch."""
    terms: list[int] = field(default_factory=lambda: [0])
    in_between: bool = False
    constant: bool = True
    """Whether it holds only literals. `x in (...)` repeats x for each item unless it does."""

    @property
    def size(self) -> int:
        branches = len(self.terms) // 2 if self.compares else 0
        return _COPIES.get(self.function, 1) * sum(self.terms) + branches * self.terms[0]


def plan_size(tokens: Sequence[str]) -> int:
    """Roughly how many terms there are, once the operands that polars repeats are written out."""
    groups = [_Group()]
    for place, (previous, token) in enumerate(zip(["", *tokens], tokens, strict=False)):
        group = groups[-1]
        group.constant &= token[0] in "'0123456789.,-)"
        if token == "(":
            groups.append(_Group(previous))
        elif token == "case":
            groups.append(_Group(compares="when" not in tokens[place + 1 : place + 2]))
        elif token in (")", "end") and len(groups) > 1:
            groups.pop()
            if group.function == "replace" and _is_fixed_pair(tokens[place - 4 : place]):
                group.function = ""
            if group.function == "in" and not group.constant:
                groups[-1].terms[-1] *= len(group.terms)
            groups[-1].terms[-1] += group.size
        elif token == "between":
            group.terms[-1] *= 2
            group.in_between = True
        elif token == "and" and group.in_between:
            group.in_between = False
        elif token in _ENDS_A_TERM:
            group.terms.append(0)
        else:
            group.terms[-1] += 1
    return sum(group.size for group in groups)


def _is_fixed_pair(tokens: Sequence[str]) -> bool:
    """Whether these are `, 'old', 'new'`, for which `replace` repeats nothing."""
    return [token[0] for token in tokens] == [",", "'", ",", "'"] and tokens[1] != "''"


def replacements(tokens: Sequence[str]) -> Iterator[tuple[str, ...]]:
    """The arguments of each call of `replace`, inner calls first. The brackets must be balanced."""
    calls: list[list[int]] = []  # the places of each open bracket and of its commas
    for place, token in enumerate(tokens):
        if token == "(":
            calls.append([place])
        elif token == ",":
            calls[-1].append(place)
        elif token == ")":
            starts = calls.pop()
            if len(starts) == 3 and starts[0] and tokens[starts[0] - 1] == "replace":
                spans = zip(starts, [*starts[1:], place], strict=True)
                yield tuple(" ".join(tokens[start + 1 : end]) for start, end in spans)
