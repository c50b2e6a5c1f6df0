"""Potentials: the cost θ(t) = ϑ(t / scale) of a residual of size t.

The mother functions ϑ are those of Robini, Yang and Zhu (2018), appendix A and section 8.2.
"""

from .objectives.potentials.base import Blend, Potential, check_admissible
from .objectives.potentials.catalogue import (
    AndrewsSine,
    GemanMcClure,
    Green,
    Huber,
    HyperbolicTangent,
    Lange1,
    Lange2,
    Lange3,
    Lange4,
    Lorentzian,
    MinimalSurfaces,
    SmoothedIdentity,
    SmoothedPower,
    Square,
    TukeyBiweight,
    Welsch,
)

__all__ = [
    "AndrewsSine",
    "Blend",
    "GemanMcClure",
    "Green",
    "Huber",
    "HyperbolicTangent",
    "Lange1",
    "Lange2",
    "Lange3",
    "Lange4",
    "Lorentzian",
    "MinimalSurfaces",
    "Potential",
    "SmoothedIdentity",
    "SmoothedPower",
    "Square",
    "TukeyBiweight",
    "Welsch",
    "check_admissible",
]
