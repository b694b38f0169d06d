import numpy as np
import pytest

from aidcore.backend.gram import Factor
from aidcore.plugin import Gram
from tests.backend.kernels.blocks import LAYOUTS, needs_kernels, taking


@pytest.fixture
def columns():
    return np.random.default_rng(0).normal(size=(50, 4)) * [1e-9, 1, 1e9, 3]


def test_whitened_columns_are_orthonormal_in_any_units(columns):
    whitened = columns @ Gram(columns.T @ columns).whitening()
    np.testing.assert_allclose(whitened.T @ whitened, np.eye(4), atol=1e-12)


def test_the_least_pivot_is_that_of_a_qr_factorisation(columns):
    triangle = np.linalg.qr(columns / np.linalg.norm(columns, axis=0), mode="r")
    assert Gram(columns.T @ columns).least_pivot == pytest.approx(np.abs(triangle.diagonal()).min())


def test_a_column_of_zeros_has_no_pivot_and_breaks_nothing(columns):
    columns[:, 1] = 0
    gram = Gram(columns.T @ columns)
    assert gram.least_pivot == 0
    assert np.linalg.matrix_rank(columns @ gram.whitening(), tol=1e-3) == 3
    assert np.isfinite(gram.inverse(ridge=1e-9)).all()


@pytest.mark.parametrize("path", [pytest.param("compiled", marks=needs_kernels), "reference"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("width", [1, 2, 7, 64, 70])
def test_a_factor_is_that_of_a_qr_factorisation_on_each_path(path, layout, width):
    random = np.random.default_rng(width)
    unit = random.normal(size=(200, width)) + 3
    unit /= np.linalg.norm(unit, axis=0)
    lengths, vector = 10 ** random.uniform(-8, 8, width), random.normal(size=width)
    triangle = np.linalg.qr(np.vstack([unit, 0.1 * np.eye(width)]), mode="r")
    inverse = np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])
    with taking(path):
        factor = Factor(LAYOUTS[layout](unit.T @ unit * lengths * lengths[:, None]), ridge=0.01)
        assert not any(Factor(np.array(bad)).least_pivot for bad in ([[0.0]], [[np.nan]], [[1.0, 2], [2, 1]]))
    assert factor.least_pivot == pytest.approx(np.abs(triangle.diagonal()).min(initial=1))
    np.testing.assert_allclose(factor.solve(vector * lengths) * lengths, inverse @ inverse.T @ vector)
    np.testing.assert_allclose(factor.whitening * lengths[:, None], inverse, atol=1e-11)
    np.testing.assert_allclose(factor.cancellations(), np.linalg.norm(inverse, axis=0))
