"""Where dcp's reach below the public interface fails, it warns once and gets the same results the public way."""

import ctypes
import warnings

import basix.ufl
import pytest
import ufl

import dcp
from dcp.assembly import block_assembly, compile_cache
from dcp.linalg import set_up
from dcp.mesh import distribute
from support import BIN, on_ranks, run


def missing(*_, **__):
    raise AttributeError("'Form' object has no attribute '_cpp_object'")


def no_library(*_):
    raise OSError("cannot open shared object file")


def solved(broken, method, mesh=None):
    """Return the costs of two adaptive levels and the warnings, with one shortcut broken or with none."""
    problem = dcp.Problem(
        mesh=mesh or {"shape": "rectangle", "n": 8},
        control={"kind": "distributed"},
        cost={"target": 1, "alpha": 1e-3},
        method={"name": method},
    )
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        for shortcut in (block_assembly.IN_BLOCKS, compile_cache.OWN_KERNELS):
            patch.setattr(shortcut, "is_open", True)
        if broken == "blocks":
            patch.setattr(block_assembly, "add_tensors", missing)
        elif broken == "kernels":
            patch.setattr(compile_cache, "supplied", missing)
        elif broken == "numbering":
            patch.setattr(distribute, "from_local_cells", missing)
        elif broken == "set-up":
            patch.setattr(ctypes, "CDLL", no_library)
        caches = (distribute.can_keep_numbering, set_up.petsc_library)
        try:
            for cache in caches:
                cache.cache_clear()
            result = dcp.adapt(problem, max_steps=1) if mesh else dcp.solve(problem)
        finally:
            for cache in caches:
                cache.cache_clear()
    return [level["cost"] for level in result.levels], [each for each in result.warnings if "slower way" in each]


@pytest.mark.parametrize(
    ("broken", "method", "ranks"),
    [
        *(("blocks", method, 1) for method in ("sipg", "ldg", "hdg", "rda")),
        ("blocks", "hdg", 2),
        ("kernels", "cg", 1),
        ("numbering", "sipg", 1),
        ("set-up", "sipg", 1),
    ],
)
def test_the_public_way_gives_the_same(broken, method, ranks):
    costs, told = solved(broken, method) if ranks == 1 else on_ranks(ranks, solved, broken, method)
    assert solved(None, method) == (pytest.approx(costs, rel=1e-9), [])
    assert len(told) == (broken != "set-up")


def test_a_curved_mesh_is_refined_the_public_way(tmp_path):
    pytest.importorskip("gmsh")
    (tmp_path / "disc.geo").write_text(
        'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.4; Mesh.ElementOrder = 2; Mesh 2;\n'
    )
    assert run([BIN / "python", BIN / "gmsh", "disc.geo", "-2", "-o", "disc.msh"], cwd=tmp_path).returncode == 0
    mesh = {"file": str(tmp_path / "disc.msh")}
    assert on_ranks(2, solved, "numbering", "cg", mesh)[0] == pytest.approx(solved(None, "cg", mesh)[0], rel=1e-9)


def test_elements_share_their_cell():
    first, second = (basix.ufl.element("Lagrange", "tetrahedron", degree) for degree in (1, 2))
    assert first.cell is second.cell
    assert first.cell == ufl.Cell("tetrahedron") != basix.ufl.element("Lagrange", "triangle", 1).cell
