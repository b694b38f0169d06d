"""The smoothed loss's derivatives: against its formula, and alike on every path."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given

from aidcore.backend.arrays import to_host
from aidcore.engine.band.smoothing import Smoothing
from aidcore.plugin import Band, Block, Design, Loss
from tests.backend.kernels.blocks import on_each_path, quickly, tables, taking


def smoothing_at(x, projections=None, **changes):
    """Undamped and unthinned, and so exact, unless changed."""
    band = Band(x, 0.7, projections)
    return replace(Smoothing(band, Loss.quantile(0.8), 1e9, x, 0.7, 0.0, 0.0, 1e-9, 0.0, 1.0, 7), **changes)


def derivatives(path, smoothing, block):
    with taking(path) as place:
        gradients, hessian, inside, (sizes,) = smoothing.derivatives(block.map(place, start=3))
    return to_host(gradients), to_host(hessian), float(inside), to_host(sizes)


@on_each_path
@quickly
@given(tables())
def test_they_are_those_of_the_tilted_huber_loss(path, table):
    block, matrix, random = table
    x, weights = random.normal(size=matrix.shape[1]) / matrix.shape[1], block.weigh(np.ones(block.count))
    residuals = block.targets[:, 0] - matrix @ x
    near = np.abs(residuals) < 0.7
    (gradient, inner), hessian, inside, sizes = derivatives(path, smoothing_at(x), block)
    np.testing.assert_allclose(
        gradient, -weights * np.clip(0.3 + residuals / 1.4, -0.2, 0.8) @ matrix, atol=1e-11
    )
    np.testing.assert_allclose(inner, -weights * near * residuals / 1.4 @ matrix, atol=1e-11)
    np.testing.assert_allclose(hessian, matrix.T * (weights * near / 1.4) @ matrix, atol=1e-11)
    np.testing.assert_allclose(sizes, np.abs(residuals[4::7]), atol=1e-13)
    assert inside == near.sum()


@on_each_path
@quickly
@given(tables())
def test_damping_and_thinning_are_alike_on_every_path(path, table):
    block, matrix, random = table
    x, last, *projections = random.normal(size=(4, matrix.shape[1])) / np.sqrt(matrix.shape[1])
    smoothing = Smoothing(
        Band(x, 0.7, np.array(projections), _light=0.1),
        Loss(0.9, 0.2),
        1.5,
        last,
        1.1,
        0.01,
        0.05,
        2.37,
        0.1,
        0.9,
        5,
    )
    expected = derivatives("reference", smoothing, block.map(np.ascontiguousarray))
    for found, wanted in zip(derivatives(path, smoothing, block), expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-10)


@on_each_path
def test_a_row_that_has_left_the_window_draws_the_fit_back_onto_it(path):
    block = Block(Design(np.ones((1, 1))), np.array([[5.0]]))
    smoothing = smoothing_at(np.array([2.0]), loss=Loss(), last_point=np.array([5.0]))
    (gradient, _), hessian, *_ = derivatives(path, smoothing, block)
    assert 2.0 - gradient[0] / hessian[0, 0] == pytest.approx(5.0)
