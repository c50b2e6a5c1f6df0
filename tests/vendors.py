"""Scans of a chiral object as each vendor's scanner would write them, from exact chords.

They are worked out in the laboratory, where the beam runs along y and z is up. The object turns
anticlockwise as seen from above, unless its angles fall.
"""

from dataclasses import dataclass, replace

import compound
import numpy as np
import scipy.ndimage
import tifffile
from scipy.spatial.transform import Rotation

# x, y, z and the radius, in mm. The balls are told apart by their sizes.
BALLS = np.array(
    [[2.2, 0.3, -1.2, 1.3], [-0.8, 2.6, -0.6, 1.1], [-2.0, -1.9, -1.0, 0.9], [0.6, -0.9, 1.7, 0.7]]
)
ATTENUATION, WHITE = 0.2, 60000
STEPS = 9.0 * np.arange(40)


@dataclass(frozen=True)
class Bench:
    """A source, a stage and a detector. `corner` is the first pixel's, as the source sees it."""

    corner: str = "bottom left"
    shape: tuple[int, int] = (26, 36)
    pixel: float = 0.8
    near: float = 20.0
    far: float = 60.0
    aside: float = 0.0
    panel: tuple[float, float] = (0.0, 0.0)
    axis: tuple[float, float, float] = (0.0, 0.0, 1.0)

    def fixed(self):
        """The source, the detector's centre and its two steps, from a point of the axis."""
        across, up = (-self.pixel if end in self.corner else self.pixel for end in ("right", "top"))
        centre = self.panel[0] - self.aside, self.far - self.near, self.panel[1]
        return np.array([(-self.aside, -self.near, 0), centre, (across, 0, 0), (0, 0, up)])

    def vectors(self, degrees, rises=0.0):
        """The same as the object sees them, `(views, 4, 3)`, while it turns and rises."""
        turns = Rotation.from_rotvec(np.outer(-np.asarray(degrees), self.axis), degrees=True)
        parts = np.stack([turns.apply(each) for each in self.fixed()], 1)
        parts[:, :2, 2] -= np.reshape(rises, (-1, 1))
        return parts

    def counts(self, degrees, rises=0.0, balls=BALLS):
        lengths = chords(self.vectors(degrees, rises), self.shape, balls)
        return (WHITE * np.exp(-ATTENUATION * lengths)).round().astype("<u2")


def chords(parts, shape, balls=BALLS):
    source, centre, across, up = parts.swapaxes(0, 1)[:, :, None, None]
    v, u = (np.arange(n) - (n - 1) / 2 for n in shape)
    rays = centre + u[:, None] * across + v[:, None, None] * up - source
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for *middle, radius in balls:
        missed = ((middle - source) ** 2).sum(-1) - (rays * (middle - source)).sum(-1) ** 2
        total = total + 2 * np.sqrt((radius**2 - missed).clip(0))
    return total


def centres(volume):
    """The indices of the balls' centres in a volume, from the largest ball to the smallest."""
    labels, count = scipy.ndimage.label(volume > 0.4 * ATTENUATION)
    largest = 1 + np.argsort(-np.bincount(labels.ravel(), minlength=count + 1)[1:])[: len(BALLS)]
    return np.array(scipy.ndimage.center_of_mass(volume, labels, largest))


def positions(prepared, image=None):
    """The balls' x, y and z in an image of a prepared scan, by default its FBP."""
    A, image = prepared.operator, prepared.fbp() if image is None else image
    z, down, x = ((centres(image.numpy()) - (np.array(A.in_shape) - 1) / 2) * A.pixel_size).T
    return np.c_[x, -down, z]


def misplacement(found):
    """How far the worst ball is from its place, after the best turn about the origin."""
    turn = Rotation.align_vectors(BALLS[:, :3], found)[0]
    return np.linalg.norm(turn.apply(found) - BALLS[:, :3], axis=1).max()


def save(folder, pattern, frames, first=0):
    for number, frame in enumerate(frames, first):
        (path := folder / pattern.format(number)).parent.mkdir(parents=True, exist_ok=True)
        frame.tofile(path) if path.suffix == ".raw" else tifffile.imwrite(path, frame)


def lines(keys, between="="):
    return "".join(f"{key}{between}{value}\n" for key, value in keys.items())


def elements(keys):
    return "".join(
        f"<{key}>{elements(value) if isinstance(value, dict) else value}</{key}>\n"
        for key, value in keys.items()
    )


BENCH = Bench()
TOP_LEFT, TOP_RIGHT = Bench("top left"), Bench("top right")


def nikon(folder, bench=TOP_RIGHT, name="part", frames=None, **more):
    frames = bench.counts(-STEPS) if frames is None else frames
    save(folder, name + "_{:04}.tif", frames, 1)
    keys = {"Name": name, "SrcToObject": bench.near, "SrcToDetector": bench.far}
    keys |= {"DetectorPixelsX": bench.shape[1], "DetectorPixelSizeX": bench.pixel}
    keys |= {"Projections": len(frames), "InitialAngle": 0, "AngularStep": 9, "WhiteLevel": WHITE}
    (folder / f"{name}.xtekct").write_text("[XTekCT]\n" + lines(keys | more))


def nikon_moved(folder):
    bench = replace(TOP_RIGHT, aside=1.5, panel=(4.0, 0.0), axis=(0.05, 0, 0.99875))
    nikon(folder, bench, ObjectOffsetX=-1.5, DetectorOffsetX=-4, ObjectRoll=2.866)


def zeiss_tree(frames, degrees, bench=BENCH):
    def streams(keys, dtype):
        return {name: np.asarray(value, dtype).tobytes() for name, value in keys.items()}

    (rows, bins), voxel = frames.shape[1:], 1000 * bench.pixel * bench.near / bench.far
    whole = {"ImageHeight": rows, "ImageWidth": bins, "DataType": 5, "XrayGeometry": 1}
    real = {"Angles": degrees, "PixelSize": voxel, "StoRADistance": -bench.near}
    real["DtoRADistance"] = bench.far - bench.near
    return {
        "ImageInfo": streams(whole, "<u4") | streams(real, "<f4"),
        "ImageData1": streams({f"Image{k}": view for k, view in enumerate(frames, 1)}, "<u2"),
        "ReferenceData": streams({"DataType": 5, "Image": np.full((rows, bins), WHITE)}, "<u2"),
    }


def zeiss(folder):
    compound.write(folder / "scan.txrm", zeiss_tree(BENCH.counts(STEPS), STEPS))


def skyscan(folder, prefix="part_", frames=None, direction="CC", **more):
    frames = BENCH.counts(STEPS * (1 if direction == "CW" else -1)) if frames is None else frames
    save(folder, prefix + "{:08}.tif", frames)
    keys = {"Filename Prefix": prefix, "Filename Index Length": 8, "Rotation Step (deg)": 9}
    keys |= {"Object to Source (mm)": 20, "Camera to Source (mm)": 60}
    keys |= {"Image Pixel Size (um)": 800 / 3, "Rotation Direction": direction}
    (folder / f"{prefix}.log").write_text("[Acquisition]\n" + lines(keys | more))


def skyscan_clockwise(folder):
    skyscan(folder, "part~01", direction="CW")


def waygate(folder):
    degrees = np.r_[STEPS + 2 * np.sin(STEPS), 360]
    bench = replace(BENCH, aside=-0.4, panel=(1.6, 0))
    save(folder, "part{:05}.tif", bench.counts(-degrees), 1)
    save(folder, "part_bright_90kV_{}Det.tif", bench.counts([0]) // 7)
    save(folder, "part_Dark_50{}.tif", bench.counts([0]) // 70)
    geometry = {"FDD": 60, "FOD": 20, "VoxelSizeX": 0.8 / 3, "CalibValue": -1.5, "cx": 15.5}
    (folder / "part.pca").write_text(
        f"[Other]\nDimX=9\nNumberImages=7\n[Geometry]\n{lines(geometry)}[Detector]\nPixelsizeX=0.4\n"
        f"[CT]\nNumberImages=40\nRotationSector=360\n[Image]\nDimX=36\nDimY=26\nFreeRay={WHITE}\n"
    )
    rows = "".join(f"{k}\t{angle:.4f}\t90\t12:00:00\n" for k, angle in enumerate(degrees, 1))
    (folder / "part.pcp").write_text("ImgNr\tRotPos\tU\tTime\n" + rows)


def tescan(folder):
    save(folder, "scan_{:06}.tif", BENCH.counts(-np.r_[STEPS, 360]) + 100)
    save(folder, "io{:06}.tif", np.full((2, *BENCH.shape), WHITE + 100, "u2"))
    save(folder, "di{:06}.tif", np.full((1, *BENCH.shape), 100, "u2"))
    keys = {"SDD": 60, "SOD": 20, "Voxel size": 800 / 3, "Binned pixel size": 0.1}
    keys |= {"ROI (LTRB)": "0,0,35,25", "Start angle": 0, "Last angle": 360, "tra_det": -24}
    text = "START\ndate: 1/2/2020; time: 10:00:00\n\n# projections: 40\n" + lines(keys, " : ")
    (folder / "scan settings.txt").write_text(text)


def north_star(folder):
    def stored(frames):
        return np.rot90(frames, 1, (1, 2))[:, ::-1]

    bench = replace(TOP_LEFT, panel=(1.2, 0))
    frames = stored(bench.counts(-STEPS)).copy()
    frames[:, 20, 11] = 0
    save(folder, "Radiographs-part/part {:04}.tif", frames)
    save(folder, "Corrections/gain{}.tif", np.full_like(frames[:1], WHITE))
    save(folder, "Corrections/offset.tif", 0 * frames[:1])
    defects = "<Defective Pixels>\n<Defect>11 20\n</Defective Pixels>\n"
    (folder / "Corrections/pixels.defect").write_text(defects)
    source, centre, across, down = bench.fixed()[:, [0, 2, 1]] * [1, 1, -1]  # Its y is up.
    x, y, z = centre - 17.5 * across - 12.5 * down
    (folder / "Geometry Report.rtf").write_text(
        rf"{{\rtf1 Image center\tab ({x:.3f}, {y:.3f}) [mm] / (1.0, 2.0) [in]\par}}"
    )
    (folder / "part.nsipro").write_text(
        "<NSI Reconstruction Project>\n<Detector>\n<number>1\n</Detector>\n<Object Radiograph>\n"
        "\t<number>40\n\t<pitch>0.8 0.8\n\t<angleStep>9\n</Object Radiograph>\n"
        "<Correction>\n<flipV>True\n<flipH>False\n<rotate>90\n</Correction>\n"
        f"<Processed>\n<clockwise>True\n</Processed>\n<Result>\n<source>0 0 {source[2]}\n"
        f"<reference>{x + 3} {y - 2} {z}\n<axis>0 -1 0\n<normal>0 0 -1\n<horizontal>1 0 0\n"
        "</Result>\n</NSI Reconstruction Project>\n"
    )


def rx_solutions(folder, frames=None):
    bench = replace(TOP_LEFT, panel=(-1.6, 0))
    save(folder, "Proj/img{:05}.tif", bench.counts(STEPS) if frames is None else frames)
    save(folder, "FlatsXRays.tif", bench.counts([0]) // 3)
    (folder / "unireconstruction.xml").write_text(
        '<?xml version="1.0" encoding="UTF-8"?>\n<unireconstruction><conebeam>\n'
        '<profile images="40"/>\n<correction offsetX="2.0" offsetY="0"/>\n'
        f'<volume><voxelSize X="{0.8 / 3}" Y="1" Z="1"/></volume>\n'
        '<acquisitioninfo><geometry sod="20" sdd="60"/></acquisitioninfo>\n'
        "</conebeam></unireconstruction>\n"
    )


def rx_solutions_by_view(folder, degrees=STEPS, rises=0.0):
    rx_solutions(folder, replace(TOP_LEFT, panel=(-1.6, 0)).counts(degrees, rises))
    xml = folder / "unireconstruction.xml"
    xml.write_text(xml.read_text().replace('"40"', f'"{len(degrees)}"'))
    parts = TOP_LEFT.vectors(degrees, rises)[..., [0, 2, 1]] * [1, 1, -1]  # Its y is up.
    parts[:, 2:] = parts[:, 1:2] + parts[:, [3, 2]] * [[-13], [18]]
    rows = [f"Proj\\img{k:05}.tif;" + ";".join(map(str, v.ravel())) for k, v in enumerate(parts)]
    head = ["version;1", "name;source;;;centre;;;v;;;u;;", "Ref\\img00000.tif" + ";1" * 12]
    (folder / "geometry.csv").write_text("\n".join(head + rows) + "\n")


def yxlon(folder):
    save(folder, "Projections/p{:04}.raw", BENCH.counts(STEPS)[:, ::-1])
    path = {"PixelPitch": 0.8, "Fdd": 75, "Fod": 25, "NumberOfProjections": 40, "Rotation": 360}
    keys = {"ProjectionSize": {"Width": 36, "Height": 26}, "ScanTrajectory": path}
    (folder / "ScanParameter.xml").write_text(elements({"Scan": {"ConeBeamScanParameter": keys}}))


def yxlon_table(folder):
    save(folder, "Projektionen/p{:04}.tif", BENCH.counts(np.r_[STEPS, 360]))
    keys = {20.0: "FOD [mm]", 60.0: "FDD [mm]", 0.4: "2D-Pixel Size [mm]", 2: "Pixelbinning"}
    (folder / "part.txt").write_text(lines(keys, "\t\t"))


def diondo(folder):
    save(folder, "Projection/_0012,50_{:04}.raw", (1.06 * BENCH.counts(STEPS)).astype("<u2"))
    keys = {"ProjectionDimX": 36, "ProjectionDimY": 26, "ProjectionCount": 40}
    keys |= {"ProjectionPixelSizeX": 0.8, "ProjectionPixelSizeY": 0.8}
    geometry = {"SourceDetectorDist": 60, "SourceObjectDist": 20}
    (folder / "part.xml").write_text(elements({"Scan": {"Geometrie": geometry, "Recon": keys}}))


VENDORS = [
    *(nikon, nikon_moved, zeiss, skyscan, skyscan_clockwise, waygate, tescan, north_star),
    *(rx_solutions, rx_solutions_by_view, yxlon, yxlon_table, diondo),
]
