"""Loads and passive regions of the beam.

Places are shares of the beam's length, height and depth, so they stay put when the mesh changes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pdeopt.core.arrays import Mask, Matrix, Vector
from pdeopt.core.settings import Natural, Positive, Settings, Share
from pdeopt.system.errors import require
from pdeopt.uncertainty.distributions import Scalar


@dataclass(frozen=True)
class PointLoad(Settings):
    """A further force on a `Beam`.

    Not collective.

    Args:
        at: Its place, as shares of the beam's length, height and perhaps depth. On a 3-D beam, a
            place (x, y) is a line through the depth.
        force: Its size, in units of force, or on a line of force for each unit of depth: a number
            or a distribution. Default: 1.0.
        angle: Its direction, in radians below the x axis: a number or a distribution.
            Default: straight down.
        case: The number of its load case. Loads of one case act together, and the compliances of
            the cases are added. The beam's main load belongs to case 0. Default: 0.

    Example:
        >>> from pdeopt.models import Beam
        >>> from pdeopt.uncertainty import Uniform
        >>> beam = Beam(loads=PointLoad(at=(0.5, 0.0), angle=Uniform(1.0, 2.0), case=1))
    """

    at: tuple[Share, Share] | tuple[Share, Share, Share]
    force: Scalar = 1.0
    angle: Scalar | None = None
    case: Natural = 0


@dataclass(frozen=True)
class Region(Settings, ABC):
    """The base of a `Beam`'s regions. A cell belongs to one if its centre does. Not collective."""

    @abstractmethod
    def holds(self, points: Matrix, size: Vector) -> Mask:
        """Tell which points lie in the region.

        Args:
            points: Their coordinates, (n, dimension), in the beam's units.
            size: The beam's sides, in the same units.

        Returns:
            A truth value for each point.
        """


@dataclass(frozen=True)
class Block(Region):
    """A rectangular part of a `Beam`, to be kept solid or void.

    A cell belongs to it if its centre does. Not collective.

    Args:
        x: From where to where it reaches, as shares of the beam's length. Default: (0.0, 1.0).
        y: The same, as shares of the height. Default: (0.0, 1.0).
        z: The same, as shares of the depth of a 3-D beam. Default: (0.0, 1.0).

    Example:
        >>> from pdeopt.models import Beam
        >>> with_a_deck = Beam(solid=Block(y=(0.95, 1.0)))
    """

    x: tuple[Share, Share] = (0.0, 1.0)
    y: tuple[Share, Share] = (0.0, 1.0)
    z: tuple[Share, Share] = (0.0, 1.0)

    def validate(self) -> None:
        for axis, (low, high) in zip("xyz", (self.x, self.y, self.z), strict=True):
            require(low < high, f"Block: {axis}={(low, high)} must run from low to high.")

    def holds(self, points: Matrix, size: Vector) -> Mask:
        low, high = np.array([self.x, self.y, self.z])[: size.size].T * size
        return np.all((low <= points) & (points <= high), axis=1)


@dataclass(frozen=True)
class Disc(Region):
    """A round part of a `Beam`, through its whole depth, to be kept solid or void.

    A cell belongs to it if its centre does. Not collective.

    Args:
        centre: Its place, as shares of the beam's length and height.
        radius: As a share of the height.

    Example:
        >>> from pdeopt.models import Beam
        >>> with_a_duct = Beam(void=Disc(centre=(0.25, 0.5), radius=0.2))
    """

    centre: tuple[Share, Share]
    radius: Positive

    def holds(self, points: Matrix, size: Vector) -> Mask:
        return np.hypot(*(points[:, :2] - self.centre * size[:2]).T) <= self.radius * size[1]
