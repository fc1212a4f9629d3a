"""Each process reads and writes its own block, which may be empty."""

import math

import h5py
import numpy as np
import pytest

import mpiparo
from mpiparo import InputError, problems
from mpiparo.arrays import extent
from mpiparo.data import opening
from mpiparo.data.grid import Grid, balanced_grid
from mpiparo.formats import tensor_file
from mpiparo.formats.hdf5 import has_parallel_hdf5
from mpiparo.parallel.team import Team
from tests.restart.common import noisy

STORAGES = {
    "contiguous": {},
    "chunked": {"chunks": (1, 4, 3)},
    "gzip": {"chunks": (1, 4, 3), "compression": "gzip", "shuffle": True},
    "big-endian": {"dtype": ">f4"},
}
SHAPE = (1, 9, 7)
TENSOR = np.arange(63.0).reshape(SHAPE)


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(opening, "_PIECE", 20)
    monkeypatch.setattr(tensor_file, "_PIECE", 20)


def cut(mode, world):
    """Mode 0 leaves all blocks but one empty."""
    return Grid(SHAPE, tuple(world.size if other == mode else 1 for other in range(3)))


def stored(path):
    if path.suffix == ".npy":
        return np.load(path)
    with h5py.File(path, locking=False) as file:
        return file["tensor"][()]


@pytest.mark.parametrize(
    ("shape", "processes"),
    [((3, 2000, 2000), 8), ((2000, 3, 2000), 7), ((5, 5, 10**5), 12), ((9, 9, 9, 9), 27)],
)
def test_awkward_shapes_are_balanced(shape, processes):
    grid = balanced_grid(shape, processes)
    sizes = [math.prod(extent(grid.box(process))) for process in range(processes)]
    assert sum(sizes) == math.prod(shape)
    assert max(sizes) <= 1.06 * math.prod(shape) / processes


@pytest.mark.parametrize("processes", [1, 5, 6, 64])
def test_blocks_cover_every_entry_once(processes):
    counts = np.zeros((2, 3, 4), int)
    for process in range(processes):
        counts[balanced_grid(counts.shape, processes).box(process)] += 1
    assert (counts == 1).all()


@pytest.mark.mpi
@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("storage", STORAGES)
def test_each_process_reads_only_its_block(storage, mode, world, folder):
    if world.rank == 0:
        with h5py.File(folder / "data.h5", "w") as file:
            file.create_dataset("tensor", data=TENSOR, **STORAGES[storage])
    world.Barrier()
    seen, expected = np.full((2, *SHAPE), -1.0)
    with opening.open_input(folder / "data.h5", Team(world), dataset=None, memory_limit=0) as data:
        drivers = {h5py.File(file).driver for file in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE)}
        data.visit(cut(mode, world), seen.__setitem__)
    box = cut(mode, world).box(world.rank)
    expected[box] = TENSOR[box]
    np.testing.assert_array_equal(seen, expected)
    assert ("mpio" in drivers) == (has_parallel_hdf5() and world.size > 1)


@pytest.mark.mpi
def test_a_damaged_chunk_fails_on_every_process(world, folder):
    if world.rank == 0:
        with h5py.File(folder / "data.h5", "w") as file:
            dataset = file.create_dataset("tensor", data=TENSOR, **STORAGES["gzip"])
            dataset.id.write_direct_chunk((0, 8, 6), b"not gzip")
    world.Barrier()
    with pytest.raises(InputError, match=r"data\.h5"):
        mpiparo.decompose(folder / "data.h5", 1, comm=world, layout="slabs")


@pytest.mark.mpi
@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize(
    ("name", "dtype"), [("out.h5", "float64"), ("out.h5", "float32"), ("out.npy", "float64")]
)
def test_blocks_are_written_into_one_file(name, dtype, mode, world, folder):
    spread = tensor_file.Spread(SHAPE, dtype, cut(mode, world).box(world.rank), TENSOR.__getitem__)
    tensor_file.write_tensor(folder / name, Team(world), spread)
    np.testing.assert_array_equal(stored(folder / name), TENSOR.astype(dtype), strict=True)
    assert list(folder.iterdir()) == [folder / name]


@pytest.mark.mpi
@pytest.mark.parametrize("name", ["out.h5", "out.npy"])
def test_one_process_failing_to_make_its_block_fails_all(name, world, folder):
    def values(box):
        if world.rank == min(world.size, SHAPE[1]) - 1:
            raise MemoryError
        return TENSOR[box]

    spread = tensor_file.Spread(SHAPE, "float64", cut(1, world).box(world.rank), values)
    with pytest.raises(InputError, match="out of memory"):
        tensor_file.write_tensor(folder / name, Team(world), spread)
    world.Barrier()
    assert not list(folder.iterdir())


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(7, 6, 5), (1, 1, 1)])
def test_generate_writes_the_serial_tensor(shape, world, folder):
    from mpiparo.cli import main

    arguments = ["--shape", *map(str, shape), "--rank", "2", "--snr", "10", "--quiet"]
    assert main(["generate", "random", *arguments, "-o", str(folder / "out.h5")]) == 0
    expected = problems.random(shape, 2, snr=10).tensor()
    np.testing.assert_allclose(stored(folder / "out.h5"), expected, atol=1e-13)


@pytest.mark.mpi
@pytest.mark.parametrize("shape", [(7, 6, 5), (1, 1, 1)])
@pytest.mark.parametrize("residual", [False, True])
def test_reconstruct_writes_the_model_or_its_residual(residual, shape, world, folder):
    model, data = problems.random(shape, 2).model, noisy(shape) if residual else None
    mpiparo.reconstruct(model, folder / "out.h5", residual=data, comm=world)
    entries = np.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)
    expected = data - entries if residual else entries
    np.testing.assert_allclose(stored(folder / "out.h5"), expected, atol=1e-13)
