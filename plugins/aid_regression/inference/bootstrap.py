"""The weighted bootstrap, by rows or by clusters. Each replicate is the exact optimum under its weights."""

from __future__ import annotations

import numpy as np

from aid_regression.inference.multipliers import Multipliers, number_rows
from aid_regression.inference.refit import Band, Distance, furthest_crossing, refit
from aid_regression.inference.setting import Setting
from aidcore.plugin import HostArray, Rows

_FEW_ROWS = 20_000  # a band saves little on fewer
_SCOUTS = 4  # replicates fitted on all rows, to see how far a replicate moves
_MARGIN = 1.4
_BATCH = 64


def replicates(setting: Setting, count: int, clustered: bool) -> HostArray:
    """Replicates × coefficients. How they are batched changes the work, and never the answers."""
    rows = setting.run.rows if clustered else setting.run.rows.view(number_rows)
    multipliers = Multipliers.draw(setting.run.seed, count)
    distance = Distance.by_leverage(setting) if setting.count > _FEW_ROWS else None
    points: list[HostArray] = []
    band, furthest = None, 0.0
    while len(points) < count:
        batch = multipliers[len(points) : len(points) + (_BATCH if points else _SCOUTS)]
        if distance and points and (band is None or band.reach < furthest):
            band = _band(setting, rows, distance, _MARGIN * furthest)
            distance = distance if band else None
        for index, point in enumerate(_in_band(band, batch) if band else [None] * len(batch)):
            if point is None:
                point = refit(setting, setting.model, rows.view(batch[index : index + 1].reweigh))
                if distance:
                    furthest = max(furthest, furthest_crossing(rows, distance, point))
            points.append(point)
    return np.array(points)


def _band(setting: Setting, rows: Rows, distance: Distance, reach: float) -> Band | None:
    share = float(np.mean(np.abs(distance.signed(setting.run.rows.pilot)) <= reach))
    return Band(setting, rows, distance, reach) if Band.is_worthwhile(setting, share) else None


def _in_band(band: Band, batch: Multipliers) -> list[HostArray | None]:
    return band.confirmed(
        [
            band.solve(band.setting.model, batch[index : index + 1].reweigh(band.near), sums)
            for index, sums in enumerate(band.sums(batch))
        ]
    )
