"""Arrays given to `fit`, as a table."""

from __future__ import annotations

from typing import Any

import numpy as np

from aidcore.backend.arrays import namespace
from aidcore.data.block import Block
from aidcore.data.design import Design
from aidcore.data.memory import MemoryRows
from aidcore.data.table import Columns, Table


def table_from_arrays(features: Any, target: Any = None, weights: Any = None, groups: Any = None) -> Table:
    if not hasattr(features, "device"):
        features = np.asarray(features)
    xp = namespace(features)

    def floats(values: Any) -> Any:
        return None if values is None else xp.asarray(values, dtype=xp.float64, device=features.device)

    features, target, weights = floats(features), floats(target), floats(weights)
    targets: tuple[str, ...] = ()
    if target is not None:
        target = xp.reshape(target, (target.shape[0], -1))
        targets = ("y",) if target.shape[1] == 1 else tuple(f"y{j + 1}" for j in range(target.shape[1]))
    whole = Block(Design(features), target, weights, groups)
    if weights is not None and not xp.all(weights > 0):
        whole = whole.take(xp.nonzero(weights > 0)[0])
    names = tuple(f"x{j + 1}" for j in range(features.shape[1]))
    return Table(MemoryRows(whole), Columns(names, targets), features.shape[0])
