"""Reading, limits and resuming on two ranks.

One mpirun serves all these tests, as starting it takes longer than most of them.
"""

import warnings

import numpy as np
import pytest
from mpi4py import MPI

import dcp
from dcp.errors import DcpWarning, recorded_warnings
from dcp.linalg import rows
from dcp.memory import Limit
from dcp.mesh.build import build_domain
from dcp.mesh.checks import limits
from mesh.file_fixtures import SQUARE, export, write
from mesh.test_curved_refinement import heated
from mesh.test_files_abaqus import ASSEMBLY, NODES, built
from mesh.test_files_in_shares import needs_h5py, outcome
from mesh.test_files_serendipity import SCRIPTS
from mesh.test_files_xdmf import TRIANGLES
from round_shapes import write_shape
from support import on_ranks


def heard_by_each_rank(sound, broken):
    with warnings.catch_warnings(action="error"), pytest.raises(DcpWarning, match="TIE"):
        built(sound)
    with recorded_warnings() as record, warnings.catch_warnings(action="ignore"):
        with pytest.raises(dcp.InputError, match="no cells"):
            built(broken)
        built(sound)
    return MPI.COMM_WORLD.allgather(record)


def refined_cell_count(path):
    mesh = {"file": path, "refine": 1}
    return build_domain(dcp.Problem(mesh, control={"kind": "distributed"}, cost={"target": 1, "alpha": 1})).global_cells


def sensed(file, folder, steps):
    sensors = {"probes": {"points": [[0, 0, 0], [0.55, 0.55, 0.55]], "target": [1, 0.1]}}
    problem = heated(file, observations=sensors, cost={"alpha": 0.01}).replace({"control.upper": 3})
    levels = dcp.adapt(problem, max_steps=steps, checkpoint=folder, resume=folder is not None).levels
    return [[level["cells"], level["cost"], *level["observations"]["probes"]["values"]] for level in levels]


def refusals_with_little_memory(paths):
    """Each of two ranks fills 1 GB of a job's memory, which leaves rank 0 a few hundred bytes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "resident_bytes", lambda: 10**9)
        patch.setattr(limits, "memory_limits", lambda: [Limit(2 * 10**9 + 300, "job", "the job", "")])
        return [outcome(MPI.COMM_WORLD, path, None) for path in paths]


def refusals_with_short_indices():
    comm = MPI.COMM_WORLD
    messages = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rows, "largest_index", lambda: 100)
        for sizes in [(50, 100, 100), (51, 1, 1), (1, 1, 100 + comm.rank)]:
            try:
                rows.index_type(comm, *sizes)
            except dcp.InputError as error:
                messages.append(str(error).partition(",")[0])
    return comm.allgather(messages)


def findings(paths):
    return {
        "warnings": heard_by_each_rank(paths["tied"], paths["bare"]),
        "cell count": refined_cell_count(paths["hexahedra"]),
        "little memory": refusals_with_little_memory([paths["square"], paths["inline"]]),
        "short indices": refusals_with_short_indices(),
        "resumed": sensed(paths["ball"], paths["checkpoint"], steps=2),
    }


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    tie = "*Tie, name=glue\nTop, Top\n"
    files = {
        "tied": write(folder / "tied.inp", ASSEMBLY + tie),
        "bare": write(folder / "bare.inp", f"*Node\n{NODES}{tie}"),
        "hexahedra": export(folder, SCRIPTS["hexahedron"], ".inp"),
        "square": write(folder / "square.msh", SQUARE),
        "inline": write(folder / "inline.xdmf", TRIANGLES),
        "ball": write_shape(folder / "ball.msh", "ball", size=0.7, order=2),
        "checkpoint": folder / "checkpoint",
    }
    return {name: str(file) for name, file in files.items()}


@pytest.fixture(scope="module")
def found(paths):
    """What two ranks find. One rank first leaves a checkpoint for them to resume from."""
    with pytest.warns(DcpWarning, match="no finished level"):
        sensed(paths["ball"], paths["checkpoint"], steps=1)
    return on_ranks(2, findings, paths)


def test_every_rank_hears_the_warnings_of_the_one_that_reads(found):
    first, second = found["warnings"]
    assert first == second
    assert ["TIE is ignored" in message for message in first] == [True, True]


def test_hexahedra_of_20_nodes_pass_the_checks_and_are_refined(found):
    assert found["cell count"] == 64


@needs_h5py
def test_rank_0_reads_only_what_fits_beside_the_other_ranks(found):
    other, inline = found["little memory"]
    assert "too large for rank 0" in other and "the job leaves it" in other and "Convert it to XDMF" in other
    assert "too large for rank 0" in inline and "its data are inline" in inline


def test_all_ranks_refuse_a_matrix_past_the_indices(found):
    expected = ["a matrix has 102 rows or columns", "a matrix has 101 entries on one rank"]
    assert found["short indices"] == [expected] * 2


def test_a_run_with_sensors_on_a_ball_resumes_on_other_ranks(paths, found):
    """The second sensor lies between the sphere and the straight cells' facets."""
    whole = sensed(paths["ball"], None, steps=2)
    assert np.array(found["resumed"]) == pytest.approx(np.array(whole), rel=1e-6)
