"""The kernels, their reference and a device all give what the written-out matrix gives."""

import numpy as np
import pytest
from hypothesis import given

import aidcore
from aidcore.backend.arrays import to_host
from aidcore.backend.kernels import PASSES
from aidcore.plugin import Band, Block, Design, Gram, compiled_kernels
from tests.backend.kernels.blocks import needs_kernels, on_each_path, quickly, tables, taking


def assert_close(found, expected):
    np.testing.assert_allclose(to_host(found), expected, rtol=1e-12, atol=1e-11, strict=True)


def sums_by_label(block, matrix, labels, count):
    weights = block.weigh(np.ones(block.count))[:, None]
    columns = np.hstack([np.ones_like(weights), weights, weights * block.targets, weights * matrix])
    return (labels == np.arange(count)[:, None]) @ columns


@on_each_path
@quickly
@given(tables())
def test_products_sums_and_copies(path, table):
    host, matrix, random = table
    x, weights = random.normal(size=matrix.shape[1]), random.random(host.count)
    labels, positions = random.integers(-1, 6, host.count), random.integers(host.count, size=40)
    with taking(path) as place:
        block = host.map(place)
        design = block.features
        assert bool(block._kernels(PASSES)) == (path == "compiled")
        assert_close(design @ x, matrix @ x)
        assert_close(design @ x[:, None], matrix @ x[:, None])
        assert_close(design.weighted_sum(place(weights)), weights @ matrix)
        assert_close(design.gram(place(weights)), matrix.T * weights @ matrix)
        assert_close(design.dense(), matrix)
        assert_close(block._cluster_sums(place(labels), 7), sums_by_label(host, matrix, labels, 7))
        assert_close(block.take(place(positions)).features.dense(), matrix[positions])


@on_each_path
@quickly
@given(tables())
def test_a_band_splits_rows_by_score_and_influence(path, table):
    host, matrix, random = table
    width = matrix.shape[1]
    x, projections = (
        random.normal(size=width) / width,
        random.normal(size=(random.integers(4), width)) / width,
    )
    leverages = (
        0.4 + np.square(matrix @ projections.T).sum(axis=1) if len(projections) else np.ones(host.count)
    )
    scores, influences = (host.targets[:, 0] - matrix @ x) / leverages, host.weigh(leverages)
    expected = np.where((np.abs(scores) <= 0.5) & (influences >= 0.2) | (influences > 2), -1, scores > 0)
    band = Band(x, 0.5, projections if len(projections) else None, heavy=2.0, _light=0.2)
    with taking(path) as place:
        labels, positions, sums = band.split(host.map(place))
        assert_close(band.scores(host.map(place)), scores)
    assert to_host(labels).tolist() == expected.tolist()
    assert to_host(positions).tolist() == np.flatnonzero(expected < 0).tolist()
    assert_close(sums, sums_by_label(host, matrix, expected, 2))


def test_leverages_average_one_and_single_out_a_rare_level():
    random = np.random.default_rng(0)
    matrix = np.column_stack([np.ones(2000), random.normal(size=(2000, 8)), np.arange(2000) < 4])
    whitening = Gram(matrix.T @ matrix / 2000).whitening()
    for count in (2, 10):
        leverages = Band(np.zeros(10), 1.0, Band.projections_for(whitening, count)).leverages(
            Block(Design(matrix))
        )
        assert leverages.mean() == pytest.approx(1) and leverages[:4].min() > 2 * leverages[4:].max()


def test_arrays_that_a_kernel_cannot_read_take_the_reference():
    packed = np.zeros(30, dtype=[("flag", "i1"), ("numbers", "f8", 5)])
    packed["numbers"] = matrix = np.random.default_rng(0).normal(size=(30, 5))
    for numbers in (packed["numbers"], matrix.astype(matrix.dtype.newbyteorder())):
        assert Block(Design(numbers))._kernels(PASSES) is None
        assert_close(Design(numbers) @ np.ones(5), matrix.sum(axis=1))
    assert_close(Design(matrix[:, :0], (np.ones(30, np.uint8),), (2,)) @ np.array([3.0]), np.full(30, 3.0))


def test_small_operands_may_be_unaligned_or_of_another_type():
    def unaligned(array):
        return np.frombuffer(b" " + array.tobytes(), array.dtype, offset=1).reshape(array.shape)

    block = Block(Design(np.eye(4), order=unaligned(np.arange(4))), np.ones((4, 1)))
    assert_close(block.take(unaligned(np.array([2]))).features.numbers, np.eye(4)[2:3])
    assert Band(np.array([0, 1, 2, 3]), 0.5, unaligned(np.zeros((1, 4))))(block).tolist() == [1, -1, 0, 0]


def test_no_rows():
    block = Block(Design(np.empty((0, 5)), (np.empty(0, np.int64),), (3,)), np.empty((0, 1)))
    assert (block.features @ np.ones(7)).shape == (0,)
    assert_close(Band(np.ones(7), 1.0).split(block)[2], np.zeros((2, 10)))


def design_of(numbers=None, codes=(0, 1, 2), levels=(3,), order=None):
    return np.ones((3, 4)) if numbers is None else numbers, (np.array(codes),), levels, order, False


def measuring(labels):
    given = design_of(), None, None, np.array(labels, "i4"), np.ones((2, 1)), np.ones((6, 1)), (1.0,) * 5
    return *given, np.empty(3, "i8"), np.empty((3, 1))


BAND = design_of(), np.ones((3, 1)), None, np.ones(6), None, 1.0, 1.0, np.inf, 0.0


@needs_kernels
@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("multiply", (design_of(), np.ones(5), np.empty(3)), "coefficients has the wrong shape"),
        ("multiply", (design_of(), np.ones(6), np.empty(2)), "out has the wrong shape"),
        ("multiply", (design_of(), np.ones(6), np.empty(6)[::2]), "out is not contiguous"),
        (
            "multiply",
            (design_of(np.ones((3, 4), "f")), np.ones(6), np.empty(3)),
            "numbers has the wrong type",
        ),
        ("multiply", (design_of(codes=(0, 1)), np.ones(6), np.empty(3)), "codes has the wrong shape"),
        ("multiply", (design_of(codes=(0, 1, 3)), np.ones(6), np.empty(3)), "out of range"),
        ("multiply", (design_of(codes=(0, -1, 2)), np.ones(6), np.empty(3)), "out of range"),
        ("multiply", (design_of(levels=()), np.ones(6), np.empty(3)), "out of range"),
        ("multiply", (design_of(levels=(0,)), np.ones(6), np.empty(3)), "levels is out of range"),
        ("multiply", (design_of(order=np.arange(1, 7)), np.ones(6), np.empty(3)), "order is out of range"),
        ("weighted_sum", (design_of(), np.ones(4), np.empty(6)), "weights has the wrong shape"),
        ("scatter", (design_of(), np.array([0, 1, 2]), None, np.zeros((2, 6))), "out of range"),
        ("scatter", (design_of(), None, None, np.zeros((2, 6))), "out of range"),
        ("split", (BAND, np.empty(3, "i4"), np.empty(2, "i8"), np.empty((2, 9))), "positions has the wrong"),
        ("smooth", (BAND, np.ones(6), (*[1.0] * 9, 0, 0), *[np.empty(3)] * 5), "stride is out of range"),
        ("measure", measuring(labels=(0, 1, 2)), "out of range"),
        ("measure", measuring(labels=(0, 1, -2)), "out of range"),
        ("take", (np.ones((3, 4)), np.array([3]), np.empty((1, 4))), "out of range"),
        ("take", (np.ones((3, 4)), np.array([-4]), np.empty((1, 4))), "out of range"),
        ("take", (np.ones((3, 4)), np.array([0]), np.broadcast_to(0.0, (1, 4))), "read-only"),
    ],
)
def test_kernels_refuse_what_does_not_fit(name, arguments, message):
    with pytest.raises((ValueError, IndexError), match=message):
        getattr(compiled_kernels(PASSES), name)(*arguments)


@needs_kernels
def test_the_factor_kernel_refuses_what_does_not_fit():
    whiten = compiled_kernels("aidcore.backend.kernels._factor").whiten
    for matrix, out in [((3, 3), (2, 2)), ((3, 2), (3, 2)), ((3, 2), (3, 3))]:
        with pytest.raises(ValueError, match="wrong shape"):
            whiten(np.ones(matrix), 0.0, np.empty(out))


def test_the_number_of_threads_changes_no_digit():
    random = np.random.default_rng(0)
    features, target = random.normal(size=(120_000, 12)), random.standard_t(3, 120_000)
    one, three = (aidcore.fit("regression", features, target, run={"threads": n}) for n in (1, 3))
    assert (one.objective, one.coefficients.tolist()) == (three.objective, three.coefficients.tolist())
