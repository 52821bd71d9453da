"""Small problems that together use every part of `PDE`, and the checks that they must pass."""

import runpy
from dataclasses import replace

import numpy as np
from launch import ROOT
from ufl import Identity, avg, div, dot, exp, grad, inner, jump, sin, sqrt, sym

from pdeopt import InputError, Request, SolveError, taylor_test
from pdeopt.meshes import Box, Interval, Rectangle
from pdeopt.models import PDE, Field, Parameters, Plate, Shape, Unknown
from pdeopt.uncertainty import LogNormalField, Normal, Sample, Uniform

YIELD = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}
"""Ranks that outnumber the cores must not spin through thousands of small messages."""


def triangles(nx, ny):
    return Rectangle(cells=(nx, ny), cell_type="triangle")


def bundled(name, fine, coarse):
    """The model of a bundled case, on small meshes."""
    model = runpy.run_path(ROOT / "cases" / f"{name}.py")["case"].model
    meshes = {"mesh": replace(model.mesh, cells=fine)}
    return replace(model, coarse_mesh=replace(model.mesh, cells=coarse), **meshes)


def convection():
    """Unsymmetric, with every kind of design, on meshes that do not nest; the last has 2 cells."""

    def residual(u, v, wind, source, rho, kappa, h, n, dx, ds):
        diffusion = (kappa * exp(rho) + h) * dot(grad(u), grad(v))
        return (diffusion + dot(wind, grad(u)) * v - source * v) * dx + n[1] * u * v * ds("top")

    return PDE(
        mesh=triangles(7, 6),
        coarse_mesh=(triangles(4, 3), triangles(1, 1)),
        state=Unknown(dirichlet={"left": lambda x, wind: 1 + wind[0] * sin(x[1]), "bottom": 1.0}),
        design={
            "wind": Parameters(start=(0.0, 0.0), lower=-3.0, upper=3.0),
            "source": Field(start=lambda x: 1 + x[0], on="vertices", radius=0.3),
            "rho": Field(start=0.5, lower=0.0, upper=1.0, radius=0.3, filter="helmholtz"),
            "lid": Shape(
                start=(0.0, 0.0),
                lower=-2.0,
                upper=2.0,
                modes=lambda x: [(0, 0.5), (0, np.cos(3 * x[0]))],
                boundary="top",
                sliding=("left", "right"),
            ),
        },
        inputs={"kappa": LogNormalField(sigma=0.5, length=0.5, terms=4)},
        residual=residual,
        objective=lambda u, wind, dx, integral: (
            sqrt(integral(u**2 * dx)) / integral(1 * dx) + 0.01 * dot(wind, wind)
        ),
        equalities={"mass": lambda rho, dx: (rho - 0.5) * dx},
    )


def reaction():
    """Nonlinear in time, with the design in the initial and the boundary values."""
    return PDE(
        mesh=Interval(cells=12),
        coarse_mesh=Interval(cells=5),
        state=Unknown(
            initial=lambda first: first**2, dirichlet={"left": lambda t, heat: heat * (1 + t)}
        ),
        design={"first": Field(start=0.7, on="vertices"), "heat": Parameters(start=0.5)},
        inputs={"rate": Uniform(1.0, 2.0)},
        duration=0.3,
        steps=4,
        residual=lambda u, u_t, v, rate, dx: (
            (u_t * v + dot(grad(u), grad(v)) + rate * u**3 * v) * dx
        ),
        objective=lambda u, u_t, dt, dx: (u**2 + 0.1 * u_t**2 * dt) * dx,
    )


def interior_penalty():
    """Discontinuous elements, with a parameter on the interior facets."""

    def residual(u, v, penalty, dx, ds, dS):
        jumps = exp(penalty) * jump(u) * jump(v) * dS
        return dot(grad(u), grad(v)) * dx + jumps + u * v * ds - v * dx

    return PDE(
        mesh=triangles(4, 4),
        state=Unknown(family="DG"),
        design={"penalty": Parameters(start=1.0)},
        residual=residual,
        objective=lambda u, dS: avg(u) ** 2 * dS,
    )


def block():
    """A block on rollers, stretched by 0.1 with Poisson's ratio 1/4."""

    def stress(u, modulus):
        return modulus * (0.8 * sym(grad(u)) + 0.4 * div(u) * Identity(3))

    rollers = {"left": (0.0, None, None), "bottom": (None, 0.0, None), "back": (None, None, 0.0)}
    return PDE(
        mesh=Box(cells=(3, 2, 2), cell_type="tetrahedron"),
        state=Unknown(vector=True, dirichlet={**rollers, "right": (0.1, None, None)}),
        design={"modulus": Field(start=2.0, lower=1.0, upper=3.0)},
        residual=lambda u, v, modulus, dx: inner(stress(u, modulus), grad(v)) * dx,
        objective=lambda u, dx: dot(u, u) * dx,
        fields={"stress": stress},
    )


EXAMPLES = {
    "convection": convection,
    "reaction": reaction,
    "interior_penalty": interior_penalty,
    "block": block,
    "poisson_control": lambda: bundled("poisson_control", (8, 8), (3, 3)),
    "heat_sink": lambda: bundled("heat_sink", (10, 10), (5, 5)),
    "porous_flow": lambda: bundled("porous_flow", (8, 8), (4, 4)),
    "transient_heat": lambda: replace(bundled("transient_heat", (6, 3), (2, 1)), steps=5),
    "plate": lambda: Plate(
        cells=(16, 10), coarse_cells=(4, 3), ratio=Uniform(0, 0.5), direction=Normal(20, 10)
    ),
}


def poisson(**changes):
    return replace(EXAMPLES["poisson_control"](), **{"coarse_mesh": None, **changes})


def _bratu():
    """-u'' = rate exp(u) has no solution once the rate passes 3.52."""
    return PDE(
        mesh=Interval(cells=6),
        state=Unknown(dirichlet={("left", "right"): 0.0}),
        design={"rate": Parameters(1e3)},
        residual=lambda u, v, rate, dx: (dot(grad(u), grad(v)) - rate * exp(u) * v) * dx,
        objective=lambda u, dx: u * dx,
    )


def _crushed():
    model = convection()
    lid = replace(model.design["lid"], start=(-2.0, -2.0))
    return replace(model, coarse_mesh=None, design={**model.design, "lid": lid})


FAULTS = {
    "unknown boundary 'lft'. Did you mean 'left'? Known: left, right, bottom, top": lambda: poisson(
        state=Unknown(dirichlet={"lft": 0.0})
    ),
    "the design 'idle' changes neither": lambda: poisson(design={"f": Field(), "idle": Field()}),
    "must be a scalar": lambda: poisson(objective=lambda u, dx: grad(u) * dx),
    "its operator is singular": lambda: poisson(state=Unknown()),
    "Newton's method did not converge": _bratu,
    "cells inside out": _crushed,
}


def fault_of(words, comm):
    try:
        solver = FAULTS[words]().build(comm)
        solver.evaluate(Request(solver.space.start, Sample()))
    except (InputError, SolveError) as error:
        return str(error)
    return "no fault"


def near_start(space, seed=0):
    noise = np.random.default_rng(seed).uniform(-1, 1, space.size)
    return space.clip(space.start + 0.02 * space.span * noise)


def taylor_orders(solver, level, halvings=3):
    """The order of the remainder for each output, and for each part of the design by itself."""
    design, sample = near_start(solver.space), Sample(3)
    gradients = solver.evaluate(Request(design, sample, level)).gradients
    places = solver.design.places.values() if hasattr(solver, "design") else [slice(None)]
    orders = []
    for place in places:
        direction = np.zeros_like(design)
        direction[place] = np.random.default_rng(1).uniform(0.2, 1.0, design.size)[place]
        direction *= solver.space.span
        known = {}

        def values(point, known=known):
            if point.tobytes() not in known:
                outcome = solver.evaluate(Request(point, sample, level, gradient=False))
                known[point.tobytes()] = outcome.values
            return known[point.tobytes()]

        for row, gradient in enumerate(gradients):
            test = taylor_test(
                lambda x, row=row: values(x)[row] + 1.0,
                design,
                gradient,
                direction,
                2**halvings / 2000,
                halvings,
            )
            orders.append(test.order)
    return orders
