"""The nodes of a branch and bound, and the bound that they give together."""

from __future__ import annotations

import heapq
import itertools
import math
from typing import Generic, TypeVar

Node = TypeVar("Node")


class Tree(Generic[Node]):
    def __init__(self) -> None:
        self._open: list[tuple[float, int, Node]] = []
        self._order = itertools.count(0, -1)  # of equal bounds, the newest first
        self._closed = math.inf

    def __bool__(self) -> bool:
        return bool(self._open)

    @property
    def bound(self) -> float:
        """The least bound of the nodes that are waiting or closed."""
        return min(self._closed, self._open[0][0]) if self._open else self._closed

    def push(self, bound: float, node: Node) -> None:
        heapq.heappush(self._open, (bound, next(self._order), node))

    def pop(self) -> Node:
        return heapq.heappop(self._open)[2]

    def close(self, bound: float) -> None:
        self._closed = min(self._closed, bound)
