"""A run's forms are made once, and still give each frame its own values."""

import numpy as np
import pytest

import dcp
from dcp.assembly.assembler import Assembler
from dcp.studies.live_fields import live_fields_of
from support import on_ranks


def rod(steps):
    """Return a problem in which the loads, the targets and a bound all change with time."""
    return dcp.Problem(
        {"shape": "interval", "n": 6},
        method={"name": "cg"},
        time={"end": 1, "steps": steps},
        state={"source": "t"},
        boundary={"left": {"dirichlet": "t"}},
        control={"kind": "distributed", "upper": "1 + t"},
        observations={"end": {"region": "right", "kind": "boundary", "target": "2*t"}},
        cost={"target": "x*t", "alpha": 1e-2},
    )


def frames_in_any_order():
    fields = live_fields_of(dcp.solve(rod(2)))
    for frame in (2, 1, 1, 4, 3, 2):
        t = fields.times[frame]
        state = fields.grid("state", frame)
        x = state.points[:, 0]
        assert state.point_data["target"] == pytest.approx(x * t)
        assert state.point_data["state"][np.isclose(x, 0)] == pytest.approx(t)
        assert fields.grid("control", frame).point_data["upper"] == pytest.approx(1 + t)
        assert fields.grid("observations.end", frame).point_data["target"] == pytest.approx(2 * t)
        for array in (state.points, *state.point_data.values()):  # a caller may do as it likes with a grid
            array += 1


@pytest.mark.quick
def test_frames_may_be_read_in_any_order():
    frames_in_any_order()


def test_frames_on_two_ranks():
    on_ranks(2, frames_in_any_order)


def test_more_steps_write_no_more_forms(monkeypatch):
    written = []
    compile_form = Assembler.compile

    def counted(assembler, form):
        written[-1] += not isinstance(form, list)
        return compile_form(assembler, form)

    monkeypatch.setattr(Assembler, "compile", counted)
    for steps in (2, 5):
        written.append(0)
        fields = live_fields_of(dcp.solve(rod(steps)))
        for name in filter(fields.varies, fields.grid_names()):
            for frame in range(len(fields.times)):
                fields.grid(name, frame)
    assert written[1] == written[0]
