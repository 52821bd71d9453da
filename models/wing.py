"""The fuel burn of an airliner's wing, on OpenAeroStruct: an external simulator as a model."""

from __future__ import annotations

import os
import sys
import warnings
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from pdeopt.core.arrays import Matrix, Vector
from pdeopt.core.model import Constraint, Gradients, Model, Solver
from pdeopt.core.settings import Count, Positive
from pdeopt.models.simulator import Simulator
from pdeopt.system.errors import SolveError, require
from pdeopt.uncertainty.distributions import Scalar

if TYPE_CHECKING:
    from mpi4py import MPI

_VARIABLES = {
    "wing.twist_cp": slice(0, 2),
    "wing.thickness_cp": slice(2, 4),
    "wing.taper": slice(4, 5),
    "wing.geometry.chord_cp": slice(5, 6),
}
_OUTPUTS = [
    "cruise.fuelburn",
    "cruise.wing_perf.failure",
    "cruise.wing_perf.thickness_intersects",
    "cruise.L_equals_W",
]
_SPEED_OF_SOUND = 295.4


@dataclass(frozen=True)
class Wing(Model):
    """An airliner's wing in cruise, on OpenAeroStruct: minimize the fuel, in kg.

    It is the Common Research Model's wing, with a fixed tail. The design is the twist (degrees) and
    the spar's wall (m), each at tip and root, then the taper and chord ratios. The constraints are
    the largest stress over the allowed one, less 1; the largest excess of the wall over the spar's
    radius (m); and `1 - lift / weight = 0`. Not collective. See docs/models/simulator.md.

    Args:
        mach: The Mach number, dimensionless: a number or a distribution. Default: 0.84.
        distance: The range, in metres: a number or a distribution. Default: 11.165e6.
        empty_mass: The mass without fuel and spars, in kilograms: a number or a distribution.
            Default: 1.2e5.
        panels: The number of panels on a half span, at least 2. Default: 3.
        lift_tolerance: By how much the lift may miss the weight, as a share of the weight.
            Default: 0.01.
        gradient: Whether to turn on OpenAeroStruct's adjoint, for the gradient methods.
            Default: False.

    Example:
        >>> from pdeopt.uncertainty import Normal
        >>> wing = Wing(mach=Normal(0.84, 0.01), gradient=True)
    """

    mach: Scalar = 0.84
    distance: Scalar = 11.165e6
    empty_mass: Scalar = 1.2e5
    panels: Count = 3
    lift_tolerance: Positive = 0.01
    gradient: bool = False

    def validate(self) -> None:
        require(self.panels >= 2, "Wing: panels must be 2 or more.")

    @property
    def gradients(self) -> Gradients:
        return "exact" if self.gradient else "none"

    def build(self, comm: MPI.Comm | None = None) -> Solver:
        return Simulator(
            _Analysis(self.panels, self.gradient),
            start=(10.0, 10.0, 0.1, 0.1, 1.0, 1.0),
            lower=(-15.0, -15.0, 0.001, 0.001, 0.2, 0.9),
            upper=(15.0, 15.0, 0.25, 0.25, 1.5, 1.1),
            constraints=(
                "failure",
                "thickness_intersects",
                Constraint("L_equals_W", equality=True, tolerance=self.lift_tolerance),
            ),
            inputs={"mach": self.mach, "distance": self.distance, "empty_mass": self.empty_mass},
            gradient=self.gradient,
        ).build(comm)


class _Analysis:
    """One OpenMDAO problem, set up once and run for every design."""

    def __init__(self, panels: int, gradient: bool) -> None:
        self._openmdao = _import_openmdao()
        self._gradient = gradient
        self._problem = _set_up(self._openmdao, panels)
        vectors = self._problem.model.get_nonlinear_vectors()
        self._first_guess = [(vector, vector.asarray(copy=True)) for vector in vectors]

    def __call__(
        self, design: Vector, mach: float, distance: float, empty_mass: float, need_gradient: bool
    ) -> Vector | tuple[Vector, Matrix | None]:
        problem = self._problem
        # The coupled iteration would start from the last design's answer, and so depend on it.
        for vector, entries in self._first_guess:
            vector.set_val(entries)
        flight = {"Mach_number": mach, "v": mach * _SPEED_OF_SOUND, "R": distance, "W0": empty_mass}
        for name, value in ({n: design[part] for n, part in _VARIABLES.items()} | flight).items():
            problem.set_val(name, value)
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                problem.run_model()
        except (self._openmdao.AnalysisError, ValueError) as error:
            raise SolveError(f"loads and deflections did not converge: {error}") from None
        outputs = [problem.get_val(name).ravel() for name in _OUTPUTS]
        values = np.array([output.max() for output in outputs])
        if not 0 < values[0] < np.inf:
            raise SolveError("the wing gives no lift, so the range equation has no answer")
        if not (self._gradient and need_gradient):
            return (values, None) if self._gradient else values
        with warnings.catch_warnings(action="ignore"):
            totals = problem.compute_totals(_OUTPUTS, list(_VARIABLES), return_format="array")
        firsts = np.cumsum([0, *(output.size for output in outputs[:-1])])
        return values, totals[firsts + [output.argmax() for output in outputs]]


def _import_openmdao() -> Any:
    require(
        find_spec("openaerostruct"),
        'the wing needs OpenAeroStruct. Install it with: pip install "pdeopt[wing]"',
    )
    # Each rank runs whole analyses of its own, so OpenMDAO must not spread one over the world.
    os.environ["OPENMDAO_USE_MPI"] = "0"
    # OpenMDAO asks for petsc4py's package metadata, which some builds of DOLFINx lack.
    petsc = sys.modules.get("petsc4py")
    sys.modules["petsc4py"] = None  # type: ignore[assignment]
    try:
        return import_module("openmdao.api")
    finally:
        del sys.modules["petsc4py"]
        if petsc is not None:
            sys.modules["petsc4py"] = petsc


def _surfaces(panels: int) -> list[dict[str, Any]]:
    from openaerostruct.meshing.mesh_generator import generate_mesh

    grid = {"num_y": 2 * panels + 1, "num_x": 2, "symmetry": True}
    wing, _ = generate_mesh(grid | {"wing_type": "CRM", "num_twist_cp": 2, "span_cos_spacing": 0.5})
    shape = {"wing_type": "rect", "span": 20.0, "root_chord": 5.0, "offset": np.array([50, 0, 5.0])}
    aluminium_tube = {
        "symmetry": True,
        "S_ref_type": "wetted",
        "CL0": 0.0,
        "k_lam": 0.05,
        "t_over_c_cp": np.array([0.15]),
        "c_max_t": 0.303,
        "with_viscous": True,
        "with_wave": False,
        "fem_model_type": "tube",
        "E": 70e9,
        "G": 30e9,
        "yield": 500e6,
        "safety_factor": 2.5,
        "mrho": 3e3,
        "fem_origin": 0.35,
        "wing_weight_ratio": 1.0,
        "struct_weight_relief": False,
        "distributed_fuel_weight": False,
        "exact_failure_constraint": True,
    }
    return [
        aluminium_tube
        | {"name": "wing", "mesh": wing, "CD0": 0.015, "taper": 1.0, "chord_cp": np.ones(1)}
        | {"twist_cp": np.zeros(2), "thickness_cp": np.full(2, 0.1)},
        aluminium_tube
        | {"name": "tail", "mesh": generate_mesh(grid | shape), "CD0": 0.0}
        | {"twist_cp": np.array([-9.5]), "thickness_cp": np.array([0.03])},
    ]


def _set_up(openmdao: Any, panels: int) -> Any:
    from openaerostruct.integration.aerostruct_groups import AerostructGeometry, AerostructPoint

    conditions = {
        "v": (0.0, "m/s"),
        "Mach_number": (0.0, None),
        "R": (0.0, "m"),
        "W0": (0.0, "kg"),
        "alpha": (0.0, "deg"),
        "beta": (0.0, "deg"),
        "re": (1e6, "1/m"),
        "rho": (0.38, "kg/m**3"),
        "CT": (9.80665 * 17e-6, "1/s"),
        "speed_of_sound": (_SPEED_OF_SOUND, "m/s"),
        "load_factor": (1.0, None),
        "empty_cg": (np.zeros(3), "m"),
    }
    problem = openmdao.Problem(reports=False)
    model, surfaces = problem.model, _surfaces(panels)
    flight = model.add_subsystem("flight", openmdao.IndepVarComp(), promotes=["*"])
    for name, (value, units) in conditions.items():
        flight.add_output(name, val=value, units=units)
    for surface in surfaces:
        name = surface["name"]
        model.add_subsystem(name, AerostructGeometry(surface=surface))
        for output in ("local_stiff_transformed", "nodes", "mesh"):
            model.connect(f"{name}.{output}", f"cruise.coupled.{name}.{output}")
        for output in ("radius", "thickness", "nodes", "t_over_c"):
            model.connect(f"{name}.{output}", f"cruise.{name}_perf.{output}")
        for output in ("cg_location", "structural_mass"):
            model.connect(f"{name}.{output}", f"cruise.total_perf.{name}_{output}")
    point = AerostructPoint(surfaces=surfaces)
    model.add_subsystem("cruise", point, promotes_inputs=list(conditions))
    problem.setup()
    problem.set_solver_print(-1)
    # The default, 1e-7 on loads of 1e6 N, spends half its iterations on round-off.
    point.coupled.nonlinear_solver.options.update({"atol": 1e-3, "maxiter": 40})
    problem.final_setup()
    return problem
