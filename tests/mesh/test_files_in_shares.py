"""Reading an XDMF file in shares gives the arrays, or the refusal, that one rank gets from the whole file."""

import importlib.util
import itertools
import re
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI

import dcp
from dcp.mesh import reading
from dcp.mesh.files import read_mesh_file
from dcp.mesh.files.faults import Room, reading_within
from mesh.file_fixtures import write
from mesh.test_files_xdmf import TRIANGLES, write_with_dolfinx
from support import on_ranks

needs_h5py = pytest.mark.skipif(importlib.util.find_spec("h5py") is None, reason="h5py is not installed")
pytestmark = needs_h5py

INLINE = ".inline.xdmf"
"""Follows the name of a file in that of its copy with inline data."""
TO_HDF5 = """
import h5py, numpy
with h5py.File("data.h5", "w") as file:
    for name, values in numpy.load("data.npz").items():
        file.create_dataset(name, data=values, compression="gzip")
"""


class Files:
    """XDMF files in one folder, whose data are all in one compressed HDF5 file."""

    def __init__(self, folder):
        self.folder = folder
        self.data = {}

    def item(self, values, number_type=""):
        name = f"data{len(self.data)}"
        self.data[name] = np.asarray(values)
        shape = " ".join(map(str, np.shape(values)))
        return f'<DataItem {number_type} Dimensions="{shape}" Format="HDF">data.h5:/{name}</DataItem>'

    def grid(self, kind, cells, points=None, **arrays):
        parts = [f'<Topology TopologyType="{kind}">{self.item(cells)}</Topology>']
        if points is not None:
            parts.append(f'<Geometry GeometryType="XYZ">{self.item(points)}</Geometry>')
        parts += [f'<Attribute Name="{key}" Center="Cell">{self.item(arrays[key])}</Attribute>' for key in arrays]
        return f'<Grid Name="grid{len(self.data)}">{"".join(parts)}</Grid>'

    def xdmf(self, name, *grids):
        return str(write(self.folder / f"{name}.xdmf", f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>"))

    def write_inline_copy(self, path):
        """Write a copy of an XDMF file that holds its numbers itself, so that reading it starts no process."""

        def inline(match):
            return 'Format="XML">' + " ".join(map(repr, self.data[match[1]].ravel().tolist()))

        write(Path(path + INLINE), re.sub(r'Format="HDF">data\.h5:/(\w+)', inline, Path(path).read_text()))

    def finish(self):
        np.savez(self.folder / "data.npz", **self.data)
        subprocess.run([sys.executable, "-c", TO_HDF5], cwd=self.folder, check=True)


def shuffled_plate(generator, n=7):
    """Return the points, triangles and edges of a plate far from the origin, in random order. Some points are spare."""
    numbers = generator.permutation((n + 1) ** 2 + 9)
    at = numbers[: (n + 1) ** 2].reshape(n + 1, n + 1)
    points = generator.random((len(numbers), 3))
    points[at] = np.stack([*np.meshgrid(np.arange(n + 1.0), np.arange(n + 1.0)), np.zeros(at.shape)], axis=-1) + 295
    halves = [(at[:-1, :-1], side, at[1:, 1:]) for side in (at[1:, :-1], at[:-1, 1:])]
    cells = generator.permutation(np.concatenate([np.stack(half, axis=-1).reshape(-1, 3) for half in halves]))
    return points, cells, np.concatenate([cells[:, :2], cells[:, 1:]])


def written_cases(folder):
    """Return for each case its two files, whether the ranks read shares of it, and words from its refusal."""
    generator = np.random.default_rng(0)
    points, cells, edges = shuffled_plate(generator)
    files = Files(folder)
    grid = files.grid

    def tags(rows):
        return generator.integers(-1, 5, len(rows))

    def plate(name, *grids, cells=cells, points=points):
        return files.xdmf(name, grid("Triangle", cells, points, cell_tags=tags(cells)), *grids)

    repeated = np.concatenate([cells, cells[::3, ::-1]])
    marked = generator.integers(len(points), size=(40, 1))
    sides = grid("Polyline", edges.ravel(), facet_tags=tags(edges))
    rich = plate("rich", sides, grid("Polyvertex", marked, marks=tags(marked)), cells=repeated)
    second = files.xdmf("second", grid("Polyline", edges, points, facet_tags=tags(edges)))
    turned = files.xdmf("turned", grid("Polyline", len(points) - 1 - edges, points[::-1], facet_tags=tags(edges)))
    field = np.r_[np.ones(len(cells) - 1), 0.5]
    unclear = files.xdmf("unclear", grid("Triangle", cells[:1], points, one=[1], other=[2]))
    far = [cells[0, 0], cells[:, 0][np.argmax(np.abs(points[cells[:, 0]] - points[cells[0, 0]]).sum(axis=1))]]
    strays = files.xdmf("strays", grid("Polyline", [far, *edges, far], facet_tags=[8, *tags(edges), 7]))
    spoiled = points.copy()
    spoiled[cells[-1, 0], 1] = np.nan
    bent = points + np.outer(points[:, 0] ** 2, [0, 0, 1])
    curved = [[0, 1, 2, 3, 4, 5], [1, 6, 4, 7, 8, 9]]
    curved_points = np.column_stack([generator.random((10, 2)), np.zeros(10)])
    short = plate("short")
    write(Path(short), Path(short).read_text().replace(f'Dimensions="{len(cells)}', 'Dimensions="5'))
    cases = [
        (rich, second, True, ""),
        (files.xdmf("field", grid("Triangle", cells, points, heat=field)), None, True, ""),
        (unclear, None, True, ""),
        (rich, turned, False, ""),
        (str(write(folder / "inline.xdmf", TRIANGLES)), None, False, ""),
        (rich, strays, True, "group 8 are not sides"),
        (plate("nan", points=spoiled), None, True, "NaN"),
        (plate("bent", points=bent), None, True, "not flat"),
        (plate("collapsed", cells=[*cells, cells[5, [0, 1, 1]]]), None, True, "collapsed"),
        (plate("crowded", cells=[*cells, [*cells[0, [0, 2]], far[1]]]), None, True, "more than two cells"),
        (files.xdmf("hanging", grid("Triangle_6", curved, curved_points)), None, True, "hanging nodes"),
        (plate("beyond", cells=[*cells, [0, 1, len(points)]]), None, False, "does not exist"),
    ]
    files.finish()
    for path in {path for case in cases for path in case[:2] if path}:
        files.write_inline_copy(path)
    for shape, degree, apart in (("hexahedron", 2, False), ("interval", 1, True)):
        (folder / shape).mkdir()
        path = write_with_dolfinx(folder / shape, shape, degree, "HDF5", apart=apart)
        cases.append((str(path), str(path.with_name("tags.xdmf")) if apart else None, True, ""))
    return [*cases, (short, None, False, None)]


def outcome(comm, path, tags):
    """Return all ranks' shares put together, or the refusal; and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as heard:
        try:
            arrays = reading.read_mesh(comm, Path(path), tags and Path(tags))
        except dcp.InputError as error:
            return str(error)
    tables = [arrays.points, arrays.cells] + ([] if arrays.labels is None else [arrays.labels])
    whole = [(table.dtype, list(itertools.chain(*comm.allgather(table.tolist())))) for table in tables]
    point_groups = repr([(name, places.tolist()) for name, places in arrays.point_groups.items()])
    return arrays.cell_type, arrays.degree, whole, arrays.groups, point_groups, [str(each.message) for each in heard]


def outcome_alone(path, tags):
    """Return what one rank makes of a file, as text. It reads the inline copies, where there are any."""
    if Path(path + INLINE).exists():
        path += INLINE
        tags = tags and tags + INLINE
    return repr(outcome(MPI.COMM_SELF, path, tags)).replace(INLINE, "")


def compare_with_one_rank(cases):
    comm = MPI.COMM_WORLD
    own_cases = cases[comm.rank :: comm.size]
    alone = {(path, tags): outcome_alone(path, tags) for path, tags, *_ in own_cases}
    alone = comm.allreduce(alone, lambda some, others: some | others)
    for path, tags, in_shares, words in cases:
        with mock.patch.object(reading, "read_mesh_file", wraps=read_mesh_file) as read_whole:
            found = outcome(comm, path, tags)
        assert repr(found) == alone[path, tags], (path, tags)
        assert read_whole.called == (comm.rank == 0 and not in_shares), (path, tags)
        if words is not None:
            assert words in found if words else not isinstance(found, str), found
    return len(cases)


def test_shares_make_up_what_one_rank_reads(tmp_path):
    cases = written_cases(tmp_path)
    assert on_ranks(3, compare_with_one_rank, cases) == len(cases)


def test_a_compressed_mesh_counts_by_its_cells(tmp_path):
    cells = np.column_stack([np.arange(10_000), np.arange(10_000) + 1])
    files = Files(tmp_path)
    grids = [files.grid("Polyline", cells, np.outer(np.arange(10_001), [1, 0, 0]))]
    grids += [files.grid("Polyline", cells, cell_tags=np.full(10_000, number)) for number in range(3)]
    path = files.xdmf("rod", *grids)
    files.finish()
    with reading_within(Room(5 * 10**6, "the job", "")), pytest.raises(dcp.InputError, match="the mesh is too large"):
        read_mesh_file(Path(path))
