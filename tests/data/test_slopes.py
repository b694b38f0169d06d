"""A design with coded slopes acts as its dense matrix does."""

from fractions import Fraction

import array_api_strict
import numpy as np
import pytest

from aidcore.backend.arrays import to_host
from aidcore.data.accurate import accurate_product
from aidcore.data.design import Design
from aidcore.data.slopes import with_multipliers
from aidcore.data.sparse import sparse_matrix


@pytest.mark.parametrize("xp", [np, array_api_strict])
@pytest.mark.parametrize(("numbers", "intercept"), [(0, False), (2, True)])
def test_every_operation_equals_the_dense_one(xp, numbers, intercept):
    rng = np.random.default_rng(0)
    plain, slope, weights = rng.normal(size=(40, numbers)), rng.normal(size=40), rng.random(40)
    codes, order = (rng.integers(0, 4, 40), rng.integers(0, 3, 40)), rng.permutation(numbers + 5)
    stored = np.hstack([plain, np.eye(4)[codes[0], 1:] * slope[:, None], np.eye(3)[codes[1], 1:]])
    matrix = np.hstack([np.ones((40, int(intercept))), stored[:, np.argsort(order)]])
    host = with_multipliers(Design(plain, codes, (4, 3), order, intercept), [slope, None])
    design, point, labels = host.map(xp.asarray), rng.normal(size=(host.width, 2)), rng.integers(0, 5, 40)
    pairs = [
        (design.dense(), matrix),
        (sparse_matrix(host).toarray(), matrix),
        (abs(design).dense(), np.abs(matrix)),
        (design._joined([design]).dense(), np.vstack([matrix, matrix])),
        (design @ point, matrix @ point),
        (design @ point[:, 0], matrix @ point[:, 0]),
        (design.weighted_sum(xp.asarray(weights)), weights @ matrix),
        (design.gram(xp.asarray(weights)), matrix.T * weights @ matrix),
        (design.cluster_sums(xp.asarray(labels), 5), np.eye(5)[labels].T @ matrix),
    ]
    for found, expected in pairs:
        assert to_host(found) == pytest.approx(expected)
    high, low = map(to_host, accurate_product(design, point))
    for row in range(40):
        exact = sum(Fraction(a) * Fraction(x) for a, x in zip(matrix[row], point[:, 0], strict=True))
        assert abs(Fraction(high[row, 0]) + Fraction(low[row, 0]) - exact) < 1e-20
