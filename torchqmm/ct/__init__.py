"""From a scanner's file to an image: in one call, or step by step."""

from ..io.scans.file import ScanFile, read_scan
from ..io.volumes.formats import write_volume
from ..tomography.calibration.centre import find_axis
from ..tomography.corrections.exterior import project_exterior
from ..tomography.corrections.hardening import correct_beam_hardening
from ..tomography.corrections.normalization import line_integrals
from ..tomography.corrections.outliers import find_outliers
from ..tomography.corrections.rings import ring_level
from ..tomography.corrections.stripes import find_stripes
from ..tomography.disc import reconstruct_disc
from ..tomography.preparation import Prepared, prepare
from ..tomography.scan import Scan
from ..tomography.strength import Strength, choose_strength
from .exporting import export
from .pipeline import reconstruct
from .report import Reconstructed

__all__ = [
    "Prepared",
    "Reconstructed",
    "Scan",
    "ScanFile",
    "Strength",
    "choose_strength",
    "correct_beam_hardening",
    "export",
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
