"""The cases on periodic cells and on large deformation, against known values."""

from dataclasses import replace

import pytest
from harness import optimize
from pde_answers import answer

from pdeopt.cases import hyperelastic_bracket, microstructure


def test_the_microstructure_comes_near_the_bound_of_hashin_and_shtrikman():
    bulk, shear, case = microstructure.BULK, microstructure.SHEAR, microstructure.case
    bound = 0.5 * bulk * shear / (0.5 * bulk + shear)
    model = replace(case.model, mesh=replace(case.model.mesh, cells=(40, 40)))
    found = -answer(model, optimize(replace(case, model=model)).design, stage=6)[0]
    assert 0.95 * bound < found < 1.005 * bound  # elements are a little too stiff


def test_a_design_whose_projection_has_settled_every_cell_has_converged():
    case = microstructure.case
    settled = replace(
        case.model.design["rho"], start=lambda x: 1.0 * (x[0] < 0.5), projection=(1e3,)
    )
    model = replace(
        case.model, mesh=replace(case.model.mesh, cells=(8, 8)), design={"rho": settled}
    )
    assert optimize(replace(case, model=model)).status == "converged"


def test_the_bracket_bends_as_the_elastica_and_gains_by_its_taper():
    case, length = hyperelastic_bracket.case, hyperelastic_bracket.LENGTH
    # P L^2 / EI = 2, at which the elastica's tip falls by 0.4935 L. Shear adds a little.
    hanging = replace(case.model, load_cases={"hang": case.model.load_cases["hang"]})
    assert answer(hanging)[0] / 4 == pytest.approx(0.4935 * length, rel=0.04)
    small = replace(case.model, mesh=replace(case.model.mesh, cells=(20, 6)))
    design = optimize(replace(case, model=small, budget=15)).design
    assert answer(small, design)[0] < 0.96 * answer(small)[0] and design.mean() < 0.01001
