"""Modes and complex unknowns are saved, and their runs resume. `test_pde.py` has the gradients."""

from dataclasses import replace

import meshio
import numpy as np
from mpi4py import MPI
from spectral_examples import EXAMPLES

from pdeopt import Case, run
from pdeopt.optimizers import SGD


def built(name):
    return EXAMPLES[name]().build(MPI.COMM_SELF)


def test_modes_and_parts_are_drawn_and_saved(tmp_path):
    expected = {"buckling": {"u", "u_mode_1", "u_mode_3"}, "scattering": {"p_real", "p_imag", "T"}}
    for name, fields in expected.items():
        solver = built(name)
        solver.save(solver.space.start, tmp_path)
        assert fields <= set(meshio.read(tmp_path / "fields.xdmf").point_data)
        assert fields <= {panel.title.split(",")[0] for panel in solver.panels(solver.space.start)}
    table = np.loadtxt(tmp_path / "eigenvalues.csv", delimiter=",", skiprows=1)
    assert table[:3, 0].tolist() == [1, 2, 3] and (np.diff(table[:, 1]) > 0).all()


def test_a_run_that_is_resumed_ends_on_the_same_bits(tmp_path):
    model = replace(EXAMPLES["buckling"](), constraints={})
    case = Case(model, optimizer=SGD(step=1e-4), budget=12, final_samples=2)
    whole = run(case, out=tmp_path / "whole", quiet=True)
    run(replace(case, budget=6), out=tmp_path / "parts", quiet=True)
    parts = run(case, out=tmp_path / "parts", quiet=True, resume=True)
    assert np.array_equal(whole.design, parts.design)
    assert not np.array_equal(whole.design, built("buckling").space.start)
