import array_api_strict
import numpy as np
import pytest

from aidcore.backend.arrays import to_host
from aidcore.plugin import Design

PLACES = {
    "numpy": np.asarray,
    "strict": lambda array: array_api_strict.asarray(array, device=array_api_strict.Device("device1")),
}


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize("levels", [(), (3, 2), (60, 1, 4)])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_design_acts_as_its_matrix(place, levels, intercept):
    rng = np.random.default_rng(0)
    numbers, codes = rng.normal(size=(200, 3)), [rng.integers(0, count, 200) for count in levels]
    stored = np.hstack(
        [numbers, *(np.eye(count)[code, 1:] for code, count in zip(codes, levels, strict=True))]
    )
    order = rng.permutation(stored.shape[1]) if levels else None
    matrix = stored if order is None else stored[:, np.argsort(order)]
    matrix = np.column_stack([np.ones(200), matrix]) if intercept else matrix
    design = Design(place(numbers), tuple(map(place, codes)), levels, order, intercept)
    x, weights, labels = rng.normal(size=(design.width, 2)), rng.random((2, 200)), rng.integers(0, 7, 200)

    for found, expected in [
        (design.dense(), matrix),
        (design @ x, matrix @ x),
        (design @ x[:, 0], matrix @ x[:, 0]),
        (design.weighted_sum(place(weights)), weights @ matrix),
        (design.weighted_sum(place(weights[0])), weights[0] @ matrix),
        (design.gram(), matrix.T @ matrix),
        (design.gram(place(weights[0])), matrix.T * weights[0] @ matrix),
        (design.cluster_sums(place(labels), 8, place(weights[0])), np.eye(8)[labels].T * weights[0] @ matrix),
    ]:
        np.testing.assert_allclose(to_host(found), expected, atol=1e-12)
