import errno
import gzip
import os
import pickle
import tempfile
import tracemalloc

import numpy as np
import polars as pl
import pytest

import aidcore
from aidcore.backend.threads import block_threads
from aidcore.data.block import join
from aidcore.data.memory import MemoryRows
from aidcore.data.streaming.rows import StreamedRows
from aidcore.data.streaming.spill import Spill
from aidcore.reading.files.delimited import TAIL
from aidcore.reading.files.parsing import Parser
from aidcore.reading.load import load_table
from aidcore.spec.data import DataSpec
from tests.reading.tables import load, refusal

KEYS = {"weights": "w", "missing": "drop", "filter": "a < 2", "derived": {"c": "a * b"}}
BUDGET = 600_000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One table in three formats. Its levels are sorted, so no part has all."""
    rng, rows = np.random.default_rng(0), 12_000
    a, b, codes = rng.normal(size=rows), rng.normal(size=rows), np.sort(rng.integers(6, size=rows))
    frame = pl.DataFrame(
        {
            "a": a,
            "g": [f"g{5 - code}" for code in codes],
            "b": np.where(rng.random(rows) < 0.01, np.nan, b),
            "w": rng.integers(3, size=rows),
            "k": rng.integers(500, size=rows),
            "y": a - b + codes + rng.standard_t(3, rows),
        }
    )
    folder = tmp_path_factory.mktemp("streamed")
    (folder / "parts").mkdir()
    for index, part in enumerate(frame.iter_slices(5000)):
        part.write_parquet(folder / "parts" / f"{index}.parquet")
    frame.write_csv(folder / "table.csv")
    (folder / "table.csv.gz").write_bytes(gzip.compress((folder / "table.csv").read_bytes(), 1))
    return folder


def same(left, right):
    pairs = [(left.features.dense(), right.features.dense())]
    pairs += [(getattr(left, name), getattr(right, name)) for name in ("targets", "weights", "groups")]
    return all(np.array_equal(*pair) for pair in pairs)


def positions(block):
    return np.arange(block.start, block.start + block.count), block.count


def above(limit):
    return lambda block: (block.take(np.flatnonzero(block.targets[:, 0] > limit)), block.count)


@pytest.mark.parametrize("name", ["parts", "table.csv", "table.csv.gz"])
def test_streamed_rows_behave_as_those_in_memory(folder, name):
    held = load(folder / "parts", cluster="k", **KEYS)
    table = load(folder / name, cluster="k", memory=BUDGET, **KEYS)
    rows = table.rows
    assert isinstance(rows, StreamedRows) and isinstance(held.rows, MemoryRows) and len(rows.pieces) > 3
    assert (table.count, table.columns, table.warnings) == (held.count, held.columns, held.warnings)
    assert same(rows.collect(), held.rows.collect())
    assert same(rows.sample(700, 3).collect(), held.rows.sample(700, 3).collect())
    assert rows.take(np.empty(0, dtype=int)).count == 0
    with block_threads(2):
        annotation, count = rows.annotate(positions)
        agreeing = rows.reduce(lambda block, kept: int(np.sum(kept == positions(block)[0])), annotation)
    assert count == agreeing == held.rows.count
    for limit, kind in ((99, MemoryRows), (7, MemoryRows), (0, StreamedRows)):
        selected, seen = rows.select(above(limit))
        assert isinstance(selected, kind) and seen == rows.count
        assert same(selected.collect(), held.rows.select(above(limit))[0].collect())


@pytest.mark.parametrize(
    "problem",
    [{"kind": "regression", "quantile": 0.8}, {"kind": "subset", "size": 2}, {"kind": "sphere", "radius": 1}],
)
def test_a_streamed_fit_is_the_same_proved_fit(folder, problem):
    spec = {"data": {"path": str(folder / "parts"), "target": "y", **KEYS}, "problem": problem}
    held, streamed = aidcore.solve(spec), aidcore.solve({**spec, "run": {"memory": "1MB"}})
    assert streamed.detected["streamed"] and not held.detected["streamed"]
    assert streamed.status == "optimal" and streamed.objective == pytest.approx(held.objective, rel=1e-7)


@pytest.mark.parametrize("rows", [0, 3, 200_000])
def test_spilled_arrays_come_back_as_they_were(rows):
    spill, matrix = Spill(), np.arange(3.0 * rows).reshape(rows, 3)
    arrays = [matrix > 4, matrix, np.asfortranarray(matrix), matrix[:, 1]]
    for array, spilled in zip(arrays, [spill.put(array) for array in arrays], strict=True):
        assert np.array_equal(spilled.get(), array) and spilled.get().dtype == array.dtype


def test_text_is_parsed_once(folder, monkeypatch):
    parsed, parse = [], Parser.parse
    monkeypatch.setattr(
        Parser, "parse", lambda self, run, *more: parsed.append(len(run)) or parse(self, run, *more)
    )
    rows = load(folder / "table.csv", memory=BUDGET, **KEYS).rows
    assert rows.weight > 0 and rows.annotate(positions)[1] == rows.count
    _, *chunks = parsed  # after the sample of the first rows; the last rows are looked at for a total too
    again = sum(chunks) - ((folder / "table.csv").stat().st_size - len("a,g,b,w,k,y\n"))
    assert again in chunks and again < TAIL + 100


def test_passes_keep_to_the_budget(tmp_path):
    pl.DataFrame(np.ones((400_000, 3)), schema=["a", "b", "y"]).write_parquet(tmp_path / "table.parquet")
    rows = load(tmp_path / "table.parquet", memory=2_000_000).rows
    tracemalloc.start()
    try:
        kept = [rows.annotate(positions), rows.select(above(0)), rows.sample(20_000, 0)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert kept[1][0].count == 400_000 and peak < 2_000_000


@pytest.mark.parametrize(
    ("name", "portable"), [("parts", True), ("table.csv", True), ("table.csv.gz", False)]
)
@pytest.mark.parametrize("in_pieces", [False, True])
def test_pieces_load_themselves_after_pickling(folder, name, portable, in_pieces):
    data = DataSpec(path=str(folder / name), target="y", **KEYS)
    pieces = load_table(data, memory=2 * BUDGET, cluster="k", in_pieces=in_pieces).rows.pieces
    assert {piece.portable for piece in pieces} == {portable}
    blocks = [pickle.loads(pickle.dumps(piece)).load() for piece in pieces]
    assert [(block.start, block.count) for block in blocks] == [
        (piece.start, piece.count) for piece in pieces
    ]
    assert same(join(blocks), load_table(data, cluster="k").rows.collect())


@pytest.mark.parametrize("in_pieces", [False, True])
@pytest.mark.parametrize("change", [os.remove, lambda path: path.write_bytes(path.read_bytes() * 2)])
def test_a_file_that_changes_between_passes_is_named(folder, tmp_path, in_pieces, change):
    path = tmp_path / "moving.parquet"
    path.write_bytes((folder / "parts" / "0.parquet").read_bytes())
    rows = load_table(DataSpec(path=str(path), target="y", **KEYS), memory=100_000, in_pieces=in_pieces).rows
    change(path)
    assert "moving.parquet changed" in refusal(rows.collect)
    assert "moving.parquet changed" in refusal(rows.sample, 10, 0)


@pytest.mark.skipif(os.name == "nt", reason="there the file has a name until it is closed")
def test_the_spill_leaves_nothing_to_clean_up(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr(tempfile, "tempdir", None)
    rows = load(folder / "parts", memory=BUDGET, **KEYS).rows
    assert rows.pieces[0].stored.targets.spill.folder == str(tmp_path) and not list(tmp_path.iterdir())


def test_without_room_files_are_read_again_or_the_lack_is_named(folder, monkeypatch):
    def full(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Spill, "has_room", lambda self, size: False)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    table = load(folder / "parts", memory=BUDGET, **KEYS)
    assert "TMPDIR" in table.warnings[-1] and same(
        table.rows.collect(), load(folder / "parts", **KEYS).rows.collect()
    )
    assert "No space left" in refusal(load, folder / "table.csv.gz", memory=BUDGET, **KEYS)


def test_standardized_dummies_stay_sparse_on_disk(folder):
    """Beside fixed effects they are a sparse matrix, and here too large a one to be kept in memory."""
    data = {"path": folder / "parts", "formula": "y ~ a + factor(w) | g", "filter": "k < 50"}
    spec = {"data": data, "problem": {"kind": "regression", "l1_penalty": 3.0, "standardize": True}}
    held, streamed = aidcore.solve(spec), aidcore.solve({**spec, "run": {"memory": 40_000}})
    assert streamed.detected["streamed"] and streamed.status == "optimal"
    assert streamed.objective == pytest.approx(held.objective, rel=1e-9)
