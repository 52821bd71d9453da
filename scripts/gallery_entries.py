"""What the gallery says of each case. Each result is read from the case's run, never typed in."""

import json
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from pdeopt import Result
from pdeopt.results.wording import estimate_text

Words = Callable[[Result], str]


@dataclass(frozen=True)
class Entry:
    """One case on the page.

    Args:
        problem: Two lines.
        origin: Where the problem comes from.
        result: Puts a run's result in words.
        known: What that is held against, and where this comes from.
        panels: How the titles of the report's panels to show begin; or only "part".
    """

    problem: str
    origin: str
    result: Words
    known: str
    panels: tuple[str, ...]


def figure(estimate: Any, sign: int = 1) -> str:
    value, error = sign * estimate.value, estimate.standard_error
    text = estimate_text({"value": value, "standard_error": error})
    return text.replace("+-", "±") if "+-" in text else f"{value:#.5g}"


def objective(name: str, sign: int = 1, start: bool = True, part: bool = False) -> Words:
    """The objective under its name. A projected density has no telling value at its grey start."""

    def words(result: Result) -> str:
        text = f"{name} {figure(result.objective, sign)}"
        text += f", from {figure(result.initial.objective, sign)} at the start." if start else "."
        return text + (f" The part has {figure(result.part.objective, sign)}." if part else "")

    return words


@cache
def solid_beam(samples: int) -> float:
    """The objective of the paper's third beam if it is solid, on the samples that judge a run."""
    with TemporaryDirectory() as folder:
        np.save(design := Path(folder, "solid.npy"), np.ones(120 * 40))
        flags = ["--design", str(design), "--samples", str(samples), "--json"]
        command = [sys.executable, "-m", "pdeopt", "evaluate", "beam_auto", *flags]
        return json.loads(subprocess.check_output(command))["value"]


def over_solid(result: Result) -> str:
    share = result.objective.value / solid_beam(result.objective.samples)
    return (
        f"Objective {figure(result.objective)}, which is {share:.3f} of the solid beam's. The"
        f" design is {result.part.grey:.0%} grey."
    )


def plate_stress(result: Result) -> str:
    from pdeopt.models.plate import true_objective

    stress = true_objective(result.design)
    return f"Largest stress at unit load {stress:.3f}, with the area's term, on a finer mesh."


def plate_reliability(result: Result) -> str:
    [limit] = result.constraints
    return (
        f"A hole of {1 / result.objective.value:.2f} times the unit circle's area, which fails for"
        f" {limit.value + 0.05:.1%} ± {limit.standard_error:.1%} of the directions."
    )


def lorenz(result: Result) -> str:
    return f"rho = {result.parameters.rho:.2f}, with the objective {figure(result.objective)}."


def conductivity(result: Result) -> str:
    return (
        f"Conductivity {result.parameters.k:.2f} W/(m K). The mean square of the misses is about"
        f" {result.objective.value:.2f} times the noise's."
    )


def fit(result: Result) -> str:
    from pdeopt.cases.polynomial import case

    x, measured, _ = case.model.data()
    gap = np.abs(result.design - np.polynomial.polynomial.polyfit(x, measured, 4)).max()
    coefficients = ", ".join(f"{value:.2f}" for value in result.design)
    return f"Coefficients {coefficients}. None is further than {gap:.2g} from the exact fit's."


def rosenbrock(result: Result) -> str:
    from pdeopt.cases.rosenbrock_sam import FIRST_VALUE, rosenbrock

    share = rosenbrock(result.design)[0] / FIRST_VALUE
    return f"Without its noise, the function has fallen to {share:.3f} of its first value."


OWN = "Made for pdeopt."
NONE = "No optimum is known."
BI_FIDELITY = "De, Maute and Doostan's paper on [bi-fidelity SGD](methods/stochastic-gradient.md)"
RIVAL = "pyMOTO's MMA, driving the same solver, ends at"
BEAM = "Half an MBB beam, with a load of random size and a lognormal modulus in 100 terms."
SEPARATE_BEAM = f"{NONE} A separate NumPy program reaches"
BEST_BEAM = f"{SEPARATE_BEAM} 0.859 at a cost of 8,000."
HOLE = "Shape the hole in a stretched plate, by six Fourier modes, for the least stress"
BEST_HOLE = "2.120 is the best that a separate NumPy program finds. The circle has 3.086."
CHAOS = "Find the rho at which the chaotic Lorenz system stays nearest to z = 35."
BEST_RHO = "rho = 37.85 and about 52.3, from long runs of a separate NumPy program."
LORENZ = "The [Lorenz model](models/lorenz.md)"
CONVERGENCE = "Objective against cost"

ENTRIES = {
    "cantilever": Entry(
        "Fill 40% of a box that is clamped on the left, for the least mean compliance. The load at"
        " the tip swings about the vertical, with a deviation of 0.5 radians.",
        "The README's case.",
        objective("Mean compliance", part=True),
        NONE,
        ("rho",),
    ),
    "mbb": Entry(
        "Half of a simply supported beam, loaded in the middle. Fill half of its box for the least"
        " compliance, with a density filter of 2.4 cells.",
        "The MBB beam of the 88-line code (Andreassen and others, 2011).",
        objective("Compliance", part=True),
        "233.71, in public runs of that code.",
        ("rho",),
    ),
    "inverter": Entry(
        "Half of a mechanism without joints. A push to the right at its upper left corner must move"
        " the upper right corner as far to the left as it can, against a spring.",
        "The usual test problem for compliant mechanisms.",
        objective("Travel to the left", -1),
        f"{NONE} {RIVAL} 1.0519.",
        ("rho",),
    ),
    "l_bracket": Entry(
        "The lightest L-shaped bracket whose stress stays under a limit. It hangs from its top, is"
        " loaded at its tip, and starts solid.",
        "The usual test problem for limits on stress.",
        objective("Share of the volume"),
        f"{NONE} {RIVAL} 0.4041.",
        ("rho", "u"),
    ),
    "microstructure": Entry(
        "Fill half of a periodic cell, so that the material that it tiles resists a change of area"
        " best. The solid has a modulus of 1.",
        "Hashin and Shtrikman's problem.",
        objective("Bulk modulus", -1, start=False),
        "No mixture passes their bound, here 0.1852.",
        ("rho", "u"),
    ),
    "hyperelastic_bracket": Entry(
        "Vary the depth of a neo-Hookean rubber sheet, at a fixed volume. It must give least under"
        " two load cases, one of which bends it by half its length.",
        OWN,
        objective("Mean work of the loads, in joules,"),
        f"{NONE} The start bends as the elastica does, to 4%.",
        ("depth",),
    ),
    "mbb_least_size": Entry(
        "The beam of `mbb`, for a cutter. No member and no hole may be less than 3 units across.",
        "The [robust formulation](manufacture.md#a-least-size) of Wang, Lazarov and Sigmund.",
        objective("Compliance of the worst of three edges", start=False, part=True),
        f"{NONE} Compare the part of [mbb](#mbb), which has no such rule, and a coarser mesh.",
        ("rho",),
    ),
    "mbb_printed": Entry(
        "The beam of `mbb`, for a printer that builds it upward. No wall may lean by more than 45"
        " degrees, so that it needs no supports.",
        "`mbb` with [an overhang limit](manufacture.md).",
        objective("Compliance", start=False, part=True),
        f"{NONE} Compare the part of [mbb](#mbb), which has no such rule, and a coarser mesh.",
        ("rho",),
    ),
    "extruded_profile": Entry(
        "The section of an extruded bar, which a load at one edge bends and twists. It fills 40% of"
        " its box, and is symmetric so that it fits either way.",
        OWN,
        objective("Compliance", start=False, part=True),
        f"{NONE} A closed tube is the shape to expect under torsion.",
        ("part",),
    ),
    "inverter_etched": Entry(
        "The mechanism of `inverter`, etched from a wafer. The depth of the etching varies at"
        " random over it, so a thin hinge may be lost.",
        "The [etching error](manufacture.md#a-random-etching-error) of Schevenels, Lazarov and"
        " Sigmund.",
        objective("Mean travel", -1, start=False),
        f"{NONE} A design that ignores the etching has a mean travel of 0.604.",
        ("rho",),
    ),
    "cantilever_frequency": Entry(
        "Fill half of a steel cantilever's box, so that its lowest frequency is highest. The mass"
        " at its tip lies anywhere from 3 to 5 kg.",
        OWN,
        objective("Mean frequency in Hz", -1),
        f"{NONE} The tests hold the solid beam's frequency against Timoshenko's theory.",
        ("rho",),
    ),
    "column_buckling": Entry(
        "Spread a given volume of steel along a pinned round rod, so that it buckles under the"
        " largest load.",
        "The strongest column (Keller, 1960).",
        objective("Buckling load, over Euler's for the uniform rod,", -1),
        "4/3, which Keller proved. Shear, which he leaves out, lowers it a little.",
        ("area", "w_mode"),
    ),
    "acoustic_lens": Entry(
        "Slow the sound in a disc by up to a factor of 1.5, so that it focuses a plane wave on a"
        " point behind it. The frequency lies anywhere from 1.8 to 2.2 kHz.",
        OWN,
        objective("Mean intensity in the focus, over the plane wave's,", -1, start=False),
        f"{NONE} The field of a uniform disc agrees with Mie's series to 3%.",
        ("index", "amplitude"),
    ),
    "double_pipe": Entry(
        "Lead two Stokes flows from left to right, through a third of the box, with the least loss"
        " of power. They do best if they merge.",
        "Borrvall and Petersson's double pipe.",
        objective("Power lost"),
        "27.64, which they found on a finer mesh.",
        ("fluid", "u"),
    ),
    "obstacle": Entry(
        "Shape a body in a Stokes flow for the least drag. It starts as a circle, and keeps its"
        " area and its centre. Every vertex of its rim is free.",
        "Pironneau's problem, in a channel.",
        objective("Power lost"),
        "No value is known for this channel. Pironneau showed that the best body is pointed at"
        " both ends.",
        ("body", "u"),
    ),
    "porous_flow": Entry(
        "Carve a pipe from the left side to the bottom, through 30% of the box, that loses least"
        " power. The Reynolds number lies anywhere from 50 to 250.",
        "A pipe bend, as Borrvall and Petersson's, with inertia.",
        objective("Mean power lost"),
        NONE,
        ("solid", "u"),
    ),
    "heat_sink": Entry(
        "Lay out 30% of conductor, to drain a plate into the middle of its bottom edge. The heat"
        " that the plate takes up is a random field.",
        "The usual test problem for conduction, with random heating.",
        objective("Mean of the heat times the temperature", part=True),
        f"{NONE} The part does worse than the design, whose thin branches are grey.",
        ("rho", "T"),
    ),
    "poisson_control": Entry(
        "Choose a heat source, so that the temperature follows sin(πx) sin(πy). The conductivity is"
        " a lognormal field. Most solves are on a coarse mesh, whose cells still show.",
        "The usual test problem of optimal control, with a random coefficient.",
        objective("Mean squared miss, with the source's price,"),
        f"{NONE} With a conductivity of 1 it is 0.00097, exactly. The rest is the price of not"
        " knowing the conductivity.",
        ("f", "u"),
    ),
    "transient_heat": Entry(
        "Schedule an oven by six temperatures, so that a block ends evenly warm without steep"
        " gradients on the way. Its conductivity and its heat transfer are random.",
        OWN,
        objective("Mean objective"),
        NONE,
        ("oven", CONVERGENCE),
    ),
    "thermal_history": Entry(
        "Recover a plate's conductivity, and its heater's power over time, from the noisy readings"
        " of four thermocouples.",
        "The readings are not measured: they are an exact solution plus noise.",
        conductivity,
        "45 W/(m K), and a pulse of 4e6 sin²(πt / 200) W/m³, from which the readings were made.",
        ("power", CONVERGENCE),
    ),
    "beam_auto": Entry(
        f"{BEAM} The objective is the mean compliance plus a price on mass, and the optimizer the"
        " default.",
        f"Example III (c) of {BI_FIDELITY}.",
        over_solid,
        BEST_BEAM,
        ("Density",),
    ),
    "beam_volume": Entry(
        "Half an MBB beam without uncertainty. Fill half of its box for the least compliance, by"
        " optimality criteria, with a density filter of 1.5 cells.",
        "The classical problem, on the built-in [beam](models/beam.md).",
        objective("Compliance", part=True),
        "218.1, by optimality criteria in a separate NumPy program.",
        ("Density",),
    ),
    "beam_load": Entry(
        "Half an MBB beam, with a load of random size. The objective is the mean compliance plus a"
        " price on mass, and the optimizer bi-fidelity SAG.",
        f"Example III (a) of {BI_FIDELITY}.",
        objective("Objective"),
        f"{NONE} This run is short of it: with `--optimizer auto` the case ends at 1804 ± 8.",
        ("Density",),
    ),
    "beam_two_loads": Entry(
        "Half an MBB beam, with a load of random size and a second one of random direction. The"
        " optimizer is bi-fidelity SVRG.",
        f"Example III (b) of {BI_FIDELITY}.",
        objective("Objective"),
        NONE,
        ("Density",),
    ),
    "beam_cvar": Entry(
        f"{BEAM} The objective is the mean of the worst 10% of outcomes, the CVaR, and the"
        " optimizer Adam.",
        "`beam_auto` under another [risk measure](risk.md).",
        objective("CVaR"),
        f"{NONE} On 1,500 other samples, the design for the mean has a CVaR 64 ± 8 higher.",
        ("Density",),
    ),
    "beam_3d": Entry(
        "A quarter of a solid beam, with a load of random size and a lognormal modulus. Fill a"
        " fifth of its box for the least mean compliance.",
        "The built-in [beam](models/beam.md) in three dimensions.",
        objective("Mean compliance", part=True),
        NONE,
        ("part",),
    ),
    "beam_svrg": Entry(
        f"{BEAM} Bi-fidelity SVRG corrects the gradients of a coarse mesh by a few fine ones.",
        f"Example III (c) of {BI_FIDELITY}.",
        over_solid,
        f"{SEPARATE_BEAM} 0.882 with the method as published, at this cost.",
        ("Density",),
    ),
    "beam_sag": Entry(
        f"{BEAM} Bi-fidelity SAG keeps a table of 100 gradients, most of them coarse.",
        f"Example III (c) of {BI_FIDELITY}.",
        over_solid,
        f"{SEPARATE_BEAM} 0.882 with the method as published, at this cost.",
        ("Density",),
    ),
    "beam_sam": Entry(
        f"{BEAM} SAM takes its values from the fine mesh, and all its gradients from the coarse.",
        "`beam_auto` by [another method](methods/sam.md).",
        over_solid,
        BEST_BEAM,
        ("Density",),
    ),
    "beam_kg": Entry(
        f"{BEAM} The knowledge gradient uses no gradients, so its design is only twelve cosines.",
        "`beam_auto` by [another method](methods/knowledge-gradient.md).",
        over_solid,
        "No optimum is known in this basis. [beam_auto](#beam_auto) shows what a variable for each"
        " cell gains.",
        ("Density",),
    ),
    "plate_biaxial": Entry(
        f"{HOLE} at a given area. A second tension, across the first, is from 0 to 1 times as"
        " large.",
        "The built-in [plate](models/plate.md).",
        objective("Mean objective"),
        f"{NONE} The circle has a mean of 2.546.",
        ("Largest principal", "Stress along"),
    ),
    "plate_cvar": Entry(
        f"{HOLE} in the worst 5% of cases. The load's direction has a deviation of 15 degrees.",
        "The built-in [plate](models/plate.md), under a [risk measure](risk.md).",
        objective("CVaR"),
        f"{NONE} The design for the mean has a CVaR of 3.01.",
        ("Largest principal", "Distribution"),
    ),
    "plate_svrg": Entry(
        f"{HOLE} at a given area. The tension has a random size, and the optimizer is bi-fidelity"
        " SVRG.",
        f"Example II of {BI_FIDELITY}.",
        plate_stress,
        BEST_HOLE,
        ("Largest principal", "Stress along"),
    ),
    "plate_sag": Entry(
        f"{HOLE} at a given area. The tension has a random size, and the optimizer is bi-fidelity"
        " SAG.",
        f"Example II of {BI_FIDELITY}.",
        plate_stress,
        BEST_HOLE,
        ("Largest principal", "Stress along"),
    ),
    "plate_snowpac": Entry(
        "Find the largest hole in a stretched plate whose stress stays under 2.8 for 95% of the"
        " load's directions. SNOWPAC needs no gradients.",
        "The built-in [plate](models/plate.md), by [SNOWPAC](methods/snowpac.md).",
        plate_reliability,
        f"{NONE} At most 5% may fail.",
        ("Largest principal", "Distribution of stress"),
    ),
    "plate_stars": Entry(
        f"{HOLE} at a given area. The load's direction has a deviation of 5 degrees, and the"
        " optimizer uses no gradients.",
        "The built-in [plate](models/plate.md), by [Active STARS](methods/stars.md).",
        objective("Mean objective"),
        f"{NONE} With a fixed direction the best is 2.120.",
        ("Largest principal", CONVERGENCE),
    ),
    "plate_kg": Entry(
        f"{HOLE} at a given area. Nothing is random, and the optimizer gets 200 values and no"
        " gradients.",
        "The built-in [plate](models/plate.md), by the"
        " [knowledge gradient](methods/knowledge-gradient.md).",
        plate_stress,
        BEST_HOLE,
        ("Largest principal", CONVERGENCE),
    ),
    "lorenz_svrg": Entry(
        f"{CHAOS} Shadowing gives the gradient, and a cheap, biased adjoint serves as its low"
        " fidelity.",
        f"{LORENZ}, by [bi-fidelity SVRG](methods/stochastic-gradient.md).",
        lorenz,
        BEST_RHO,
        ("Attractor", CONVERGENCE),
    ),
    "lorenz_sam": Entry(
        f"{CHAOS} SAM learns the curvature from noisy shadowing gradients.",
        f"{LORENZ}, by [SAM](methods/sam.md).",
        lorenz,
        BEST_RHO,
        ("Attractor", CONVERGENCE),
    ),
    "lorenz_snowpac": Entry(
        f"{CHAOS} The runs are short, and the objective is their mean plus two deviations.",
        f"{LORENZ}, by [SNOWPAC](methods/snowpac.md).",
        lorenz,
        "No optimum is known for this measure. That of the mean of long runs is rho = 37.85.",
        ("Attractor", "Distribution"),
    ),
    "lorenz_stars": Entry(
        f"{CHAOS} STARS gets noisy averages, and no gradients.",
        f"{LORENZ}, by [STARS](methods/stars.md).",
        lorenz,
        BEST_RHO,
        ("Attractor", CONVERGENCE),
    ),
    "polynomial": Entry(
        "Fit a quartic to 1,000 noisy measurements, one measurement to a sample. The low fidelity"
        " takes its measurements from a Taylor series.",
        f"Example I of {BI_FIDELITY}.",
        fit,
        "The exact least-squares fit. The data come from 2, 5, 1.75, 5 and 6.5, plus noise.",
        ("Polynomial", CONVERGENCE),
    ),
    "rosenbrock_sam": Entry(
        "Minimize Rosenbrock's function in 256 variables, with 190 evaluations. Values and"
        " gradients have 2.5% of noise, and the gradients a bias of 10%.",
        "Hicken and Ashley's paper on [Arnoldi sampling](methods/sam.md).",
        rosenbrock,
        "The minimum is 0. The paper reports a fall to about 0.01.",
        ("Design", CONVERGENCE),
    ),
    "wing_kg": Entry(
        "Choose an airliner wing's twist, spar, taper and chord for the least fuel burn, with 100"
        " values and no gradients. It needs OpenAeroStruct.",
        "Ghoreishi, Friedman and Allaire's paper on the"
        " [knowledge gradient](methods/knowledge-gradient.md).",
        lambda result: f"Fuel burn {result.objective.value:,.0f} kg.",
        "111,748 kg, by SLSQP with gradients. There the lift equals the weight; here it may miss"
        " by 1%.",
        ("Design", CONVERGENCE),
    ),
}
