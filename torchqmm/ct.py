"""From a scanner's file to an image: the steps of `torchqmm reconstruct`, one by one."""

from .io.scans import ScanFile, read_scan
from .io.volumes import write_volume
from .tomography.axis import find_axis
from .tomography.corrections import correct_beam_hardening, find_outliers, line_integrals
from .tomography.disc import reconstruct_disc
from .tomography.exterior import project_exterior
from .tomography.preparation import Prepared, prepare
from .tomography.reconstruction import reconstruct
from .tomography.rings import find_stripes, ring_level
from .tomography.scan import Scan
from .tomography.strength import Strength, choose_strength

__all__ = [
    "Prepared",
    "Scan",
    "ScanFile",
    "Strength",
    "choose_strength",
    "correct_beam_hardening",
    "find_axis",
    "find_outliers",
    "find_stripes",
    "line_integrals",
    "prepare",
    "project_exterior",
    "read_scan",
    "reconstruct",
    "reconstruct_disc",
    "ring_level",
    "write_volume",
]
