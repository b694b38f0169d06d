import numpy as np
import pytest

from aidcore.backend.threads import block_threads
from aidcore.data.memory import MemoryRows
from aidcore.plugin import Block, Design

COUNT = 200_000


@pytest.fixture(scope="module")
def numbers():
    return np.column_stack([np.arange(COUNT), np.random.default_rng(0).normal(size=(COUNT, 5))])


def summary(block):
    return block.features.numbers.sum(axis=0), ([block.start], None)


def test_a_pass_gives_the_same_bits_on_any_number_of_threads(numbers):
    rows = MemoryRows(Block(Design(numbers)))
    sums, (starts, nothing) = rows.reduce(summary)
    with block_threads(3):
        threaded = rows.reduce(summary)
    assert len(starts) > 3 and starts == sorted(starts) == threaded[1][0] and nothing is None
    assert sums.tobytes() == threaded[0].tobytes()
    assert sums == pytest.approx(numbers.sum(axis=0))


def test_an_error_in_any_thread_reaches_the_caller(numbers):
    with block_threads(3), pytest.raises(ZeroDivisionError):
        MemoryRows(Block(Design(numbers))).reduce(lambda block: 1 // (block.start + block.count - COUNT))


def test_a_sample_covers_sorted_rows_evenly(numbers):
    positions = MemoryRows(Block(Design(numbers))).sample(100, seed=1).collect().features.numbers[:, 0]
    assert (positions // (COUNT / 100) == np.arange(100)).all()


def test_the_gram_matrix_is_exact_if_the_pilot_misses_a_direction(numbers):
    rare = np.column_stack([numbers, np.arange(COUNT) == 77_777])
    np.testing.assert_allclose(MemoryRows(Block(Design(rare))).gram, rare.T @ rare, rtol=1e-10)
