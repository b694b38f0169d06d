import numpy as np
import pytest

from aidcore.backend.arrays import like, to_host
from aidcore.backend.segments import segment_sum
from aidcore.backend.tuning import TunedCupy
from tests.backend.places import LIBRARIES, model_array


@pytest.fixture(params=["numpy", *LIBRARIES])
def summed(request):
    model = np.zeros(1) if request.param == "numpy" else model_array(request.param)
    return lambda values, labels, count: to_host(segment_sum(like(values, model), like(labels, model), count))


@pytest.mark.parametrize("shape", [(0,), (0, 2), (1,), (2, 3), (37,), (64, 1), (255, 3), (8000, 3), (9, 0)])
def test_sums_are_those_of_a_plain_loop(summed, shape):
    random = np.random.default_rng(0)
    values = random.integers(-99, 99, shape).astype(float)
    for count in (1, 3, 20, 5000):
        labels = random.integers(0, count, shape[0]) // 2 * 2
        expected = np.zeros((count, *shape[1:]))
        np.add.at(expected, labels, values)
        np.testing.assert_array_equal(summed(values, labels, count), expected, strict=True)


@pytest.mark.parametrize("count", [3, 50])
@pytest.mark.parametrize("huge", [1e300, np.inf])
def test_a_huge_value_spoils_no_other_label(summed, count, huge):
    labels, values = np.arange(7 * count) % count, np.ones(7 * count)
    values[1] = huge
    assert summed(values, labels, count).tolist() == [7.0, huge, *[7.0] * (count - 2)]


def test_the_functions_tuned_for_cupy_keep_their_meaning():
    xp, x = TunedCupy(np), np.array([[-2.5, 0.0, np.nan], [1.0, -0.1, 7.0]])
    np.testing.assert_array_equal(xp.sign(x), np.sign(x), strict=True)
    np.testing.assert_allclose(xp.vecdot(x, x), np.vecdot(x, x))
    for limits in [(0.0, None), (None, 1.0), (-1, 1), (None, None)]:
        np.testing.assert_array_equal(xp.clip(x, *limits), np.clip(x, *limits), strict=True)
    assert xp.clip(np.arange(3, dtype=np.int32), 1, None).dtype == xp.int32
