"""The one linear solver: a PETSc KSP that is made once, and whose every solve is checked."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

from mpi4py import MPI  # noqa: F401  # isort: skip  (DOLFINx finds libmpi only after this)

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from pdeopt.errors import InputError, SolveError
from pdeopt.fem.banded import BandedCholesky
from pdeopt.fem.sizes import Method, band_pays, choose_method

Kind = Literal["general", "symmetric", "positive"]
Options = Mapping[str, Any]

_RESIDUAL_LIMIT = 1e-5
_BACKWARD_ERROR_LIMIT = 1e-12
_SOLVER_OPTIONS = ("ksp_", "pc_", "mat_mumps_", "mat_superlu", "mg_", "sub_", "fieldsplit_")
_FACTORIZATIONS = ("lu", "cholesky")
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_serial_numbers = itertools.count()

# The analysis must not look at values, or an outcome would depend on the first matrix seen.
_MUMPS = {
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_6": 0,  # no matching
    "mat_mumps_icntl_7": 2,  # minimum fill: unlike Scotch, the same order in every run
    "mat_mumps_icntl_8": 7,  # scale when factoring
    "mat_mumps_icntl_12": 1,
    "mat_mumps_icntl_14": 100,  # room for delayed pivots, in percent
}
_SAFE = {"mat_mumps_cntl_1": 0.1, "mat_mumps_icntl_10": 3, "mat_mumps_icntl_14": 400}
_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": False,
    "pc_gamg_threshold": 0.01,
    "pc_gamg_coarse_eq_limit": 500,
}


class LinearSolver:
    """Solves with a matrix that is assembled again in place. All calls are collective.

    A factorization is renewed only when the matrix has changed, and its symbolic part never.
    `kind` says what is known of the matrix, and `method="auto"` takes multigrid for a positive
    definite one that is large for its `dimension`. `options` are PETSc's, without a prefix; those
    in `PETSC_OPTIONS` override them, and those that start with `name` override both.

    A solve is accepted if its true residual is small beside the right side, which also exposes
    singular matrices; one that is singular on purpose carries its null space. A matrix known to be
    regular but `ill_conditioned` needs only a small backward error. `band` replaces the default
    ordering of the banded solver, and `multigrid` sets up a PC in the place of GAMG.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        kind: Kind = "general",
        method: Method = "auto",
        *,
        dimension: int = 2,
        name: str = "state",
        options: Options | None = None,
        tolerance: float = 1e-10,
        ill_conditioned: bool = False,
        band: Callable[[PETSc.Mat], BandedCholesky] = BandedCholesky,
        multigrid: Callable[[PETSc.PC], Options] | None = None,
    ) -> None:
        self.matrix, self.name = matrix, name
        if method == "auto":
            size = matrix.getSize()[0]
            method = choose_method(size, dimension) if kind == "positive" else "direct"
        self.method = method
        self.iterations = 0
        self._kind, self._dimension, self._ill_conditioned = kind, dimension, ill_conditioned
        self._singular = bool(matrix.getNullSpace().handle)
        self._residual = matrix.createVecLeft()
        self._band, self._multigrid, self._tolerance = band, multigrid, tolerance
        self._chosen = {**(options or {}), **given_options(name)}
        self._prefix = f"pdeopt{next(_serial_numbers)}_"
        if kind != "general":
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self._safe_ksp: PETSc.KSP | None = None
        self._had_pattern = matrix.assembled
        self._configure()

    @property
    def safe_ksp(self) -> PETSc.KSP:
        """LU with strict pivoting and refinement, whatever the options say. Made on first use."""
        if self._safe_ksp is None:
            self._safe_ksp = PETSc.KSP().create(self.matrix.comm)
            self._configure_safe()
        return self._safe_ksp

    def solve(
        self, b: PETSc.Vec, x: PETSc.Vec, transpose: bool = False, safe: bool = False
    ) -> None:
        """Put the solution in the owned part of `x`, or raise `SolveError` on all ranks."""
        if not self._had_pattern and self._kind == "positive":
            self._had_pattern = True
            self._configure()
        ksp = self.safe_ksp if safe else self.ksp
        transpose = transpose and self._kind == "general"
        if ksp.pc.getType() == "gamg":
            self._check_entries()
        try:
            (ksp.solveTranspose if transpose else ksp.solve)(b, x)
        except PETSc.Error as error:
            fault: str | None = f"PETSc failed: {' '.join(str(error).splitlines()[-2:])}"
        else:
            self.iterations = ksp.getIterationNumber()
            fault = self._fault(ksp, b, x, transpose)
        if fault:
            self.recover()
            raise SolveError(f"the {self.name} solve failed: {fault}")

    def recover(self) -> None:
        """Forget a failed factorization, which PETSc would hold against the next matrix."""
        for ksp, configure in ((self.ksp, self._configure), (self._safe_ksp, self._configure_safe)):
            if ksp is not None:
                ksp.pc.setType("none")
                ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
                configure()

    def _check_entries(self) -> None:
        """GAMG crashes the process on a matrix that other preconditioners merely refuse."""
        self.matrix.getDiagonal(self._residual)
        self._residual.abs()
        if not (math.isfinite(self.matrix.norm()) and self._residual.min()[1] > 0):
            raise SolveError(
                f"the {self.name} solve failed: the matrix holds a NaN, or a zero on its diagonal,"
                " which multigrid cannot take."
            )

    def _fault(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transpose: bool) -> str | None:
        reason = ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED:
            trait = "not positive definite" if self._kind == "positive" else "singular"
            return (
                f"the matrix could not be factored ({_REASONS[reason]}). It is {trait} or holds a"
                " NaN: check the boundary conditions and coefficients."
            )
        if reason < 0:
            return (
                f"{ksp.getType()} with {ksp.pc.getType()} ended as {_REASONS[reason]} after"
                f" {self.iterations} iterations. Check PETSC_OPTIONS, or let a direct solver try"
                " again with Failures(retry=True)."
            )
        (self.matrix.multTranspose if transpose else self.matrix.mult)(x, self._residual)
        self._residual.axpy(-1.0, b)
        if self._singular:
            self.matrix.getNullSpace().remove(self._residual)
        residual, load = self._residual.norm(), b.norm()
        if not math.isfinite(residual):
            return "the solution holds a NaN or an infinity."
        if residual <= max(_RESIDUAL_LIMIT, 10 * ksp.getTolerances()[0] * self._iterative) * load:
            return None
        if self._ill_conditioned:
            self.matrix.getDiagonal(self._residual)
            scale = self._residual.norm(PETSc.NormType.INFINITY) * x.norm()
            if residual <= _BACKWARD_ERROR_LIMIT * scale:
                return None
        return (
            f"its residual is {residual / (load or 1.0):.1e} times the right side. The matrix is"
            " singular (is a boundary condition missing?), or the solver's options do not suit it."
        )

    def _configure(self) -> None:
        positive, chosen_pc = self._kind == "positive", self._chosen.get("pc_type")
        direct = chosen_pc in _FACTORIZATIONS if chosen_pc else self.method == "direct"
        options: dict[str, Any] = {"ksp_rtol": self._tolerance, "ksp_max_it": 2000}
        options["ksp_type"] = "preonly" if direct else "cg" if positive else "gmres"
        self._iterative = self._chosen.get("ksp_type", options["ksp_type"]) != "preonly"
        if self._iterative:
            options["ksp_norm_type"] = "unpreconditioned"
        self.ksp.setOperators(self.matrix)
        self.ksp.setOptionsPrefix(self._prefix)
        PETSc.Options(self._prefix).delValue("pc_type")
        if direct and not self._use_band():
            options |= {"pc_type": "lu" if self._kind == "general" else "cholesky", **self._mumps()}
        elif not direct and not chosen_pc and self._multigrid is not None:
            options |= self._multigrid(self.ksp.pc)
        elif not direct:
            options |= _GAMG
        try:
            self._apply(self.ksp, self._prefix, options | self._chosen)
        except PETSc.Error as error:
            raise InputError(
                f"PETSc refuses the options {self._chosen} of the {self.name} solver:"
                f" {str(error).splitlines()[-1]} Check PETSC_OPTIONS."
            ) from None

    def _configure_safe(self) -> None:
        options = {"ksp_type": "preonly", "pc_type": "lu", **self._mumps(), **_SAFE}
        self._apply(self.safe_ksp, f"{self._prefix}safe_", options)

    def _use_band(self) -> bool:
        asked_for_other = any(key.startswith(("pc_", "mat_")) for key in self._chosen)
        if self._kind != "positive" or self._singular or asked_for_other:
            return False
        if self.matrix.getType() != "seqaij" or not self._had_pattern:
            return False
        band = self._band(self.matrix)
        if not band_pays(band.size, band.bandwidth):
            return False
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(band)
        return True

    def _mumps(self) -> Options:
        if not PETSc.Sys.hasExternalPackage("mumps"):
            return {}
        options = dict(_MUMPS)
        if self._dimension == 3 and PETSc.Sys.hasExternalPackage("metis"):
            options["mat_mumps_icntl_7"] = 5
        if self._singular:
            options |= {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-11}
        return options

    def _apply(self, ksp: PETSc.KSP, prefix: str, options: Options) -> None:
        database = PETSc.Options(prefix)
        for key, value in options.items():
            database[key] = value
            database.getString(key, "")  # or PETSc lists those it did not need, at exit
        ksp.setOperators(self.matrix)
        ksp.setOptionsPrefix(prefix)
        ksp.setFromOptions()


def given_options(name: str) -> dict[str, Any]:
    """The user's PETSc options for the solver of this name, without their prefix."""
    database = PETSc.Options()
    keys = list(database.getAll())
    return {
        key.removeprefix(prefix): database.getString(key, "") or None
        for prefix in ("", f"{name}_")
        for key in keys
        if key.startswith(tuple(prefix + start for start in _SOLVER_OPTIONS))
    }


def rigid_body_modes(space: fem.FunctionSpace) -> PETSc.NullSpace:
    """The translations and rotations of a displacement space, which multigrid must keep."""
    dimension, comm = space.dofmap.index_map_bs, space.mesh.comm
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dimension]
    fields = [np.tile(axis, (len(points), 1)) for axis in np.eye(dimension)]
    for i, j in itertools.combinations(range(dimension), 2):
        fields.append(np.zeros_like(points))
        fields[-1][:, i], fields[-1][:, j] = -points[:, j], points[:, i]
    modes: list[PETSc.Vec] = []
    for field in fields:
        mode = PETSc.Vec().createMPI((field.size, None), dimension, comm)
        mode.array[:] = field.ravel()
        for other in modes:
            mode.axpy(-mode.dot(other), other)
        mode.normalize()
        modes.append(mode)
    return PETSc.NullSpace().create(vectors=modes, comm=comm)
