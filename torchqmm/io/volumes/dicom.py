"""A DICOM series of CT images, one for each channel.

Their 16 bits span all the values, and the rescaling gives back the attenuation. That is not in
Hounsfield units, for which the scan would need water.
"""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...atomic import replacing_folder
from .volume import Volume
from .window import as_levels, extremes, step_of

# The standard asks for these, but lets them be empty.
_UNKNOWN = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition", "StudyID"),
    *("ReferringPhysicianName", "AccessionNumber", "PositionReferenceIndicator", "Manufacturer"),
    *("KVP", "AcquisitionNumber"),
)


def write_dicom(volume: Volume, path: Path) -> None:
    from pydicom import Dataset, uid
    from pydicom.dataset import FileMetaDataset
    from pydicom.valuerep import format_number_as_ds

    def decimals(*values: float) -> list[str]:
        return [format_number_as_ds(float(f"{value:.10g}") + 0) for value in values]

    assert volume.window is not None
    affine, span, now = volume.affine(), extremes(volume), datetime.now()
    image: Any = Dataset()
    sizes, (low, high) = np.linalg.norm(affine[:, :3], axis=0), volume.window
    image.file_meta = FileMetaDataset()
    image.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    image.update(dict.fromkeys(_UNKNOWN))
    image.update(
        {
            "SOPClassUID": uid.CTImageStorage,
            "Modality": "CT",
            "ImageType": ["DERIVED", "SECONDARY", "AXIAL"],
            "SoftwareVersions": f"torchqmm {__version__}",
            "StudyDate": f"{now:%Y%m%d}",
            "StudyTime": f"{now:%H%M%S}",
            "StudyInstanceUID": uid.generate_uid(None),
            "FrameOfReferenceUID": uid.generate_uid(None),
            "SeriesDescription": volume.meaning[:64],
            "ImageOrientationPatient": decimals(*(affine[:, :2] / sizes[:2]).T.ravel()),
            "PixelSpacing": decimals(sizes[1], sizes[0]),
            "SliceThickness": decimals(sizes[2]),
            "SpacingBetweenSlices": decimals(sizes[2]),
            "RescaleIntercept": decimals(span[0]),
            "RescaleSlope": decimals(step_of(span)),
            "RescaleType": "US",  # Unspecified.
            "WindowCenter": decimals((low + high) / 2),
            "WindowWidth": decimals(high - low),
            "VOILUTFunction": "LINEAR_EXACT",  # The usual one takes no width under 1.
        }
    )
    with replacing_folder(path) as temporary:
        temporary.mkdir(parents=True)
        for channel, z, plane in volume.planes():
            if z == 0:
                image.SeriesInstanceUID, image.SeriesNumber = uid.generate_uid(None), channel + 1
            image.set_pixel_data(as_levels(plane, span), "MONOCHROME2", 16)
            image.SOPInstanceUID, image.InstanceNumber = uid.generate_uid(None), z + 1
            image.file_meta.MediaStorageSOPInstanceUID = image.SOPInstanceUID
            image.ImagePositionPatient = decimals(*affine @ [0, 0, z, 1])
            name = f"{volume.slice_name(channel, z)}.dcm"
            image.save_as(temporary / name, enforce_file_format=True)
