"""What a run chose, as plain data that its report keeps and a later run can take over."""

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ..io.files import existing
from ..naming import named
from ..tomography.strength import Strength

_FORMAT = 1


@dataclass(frozen=True)
class Channel:
    """What was chosen for one channel, which most scans are all of.

    Attributes:
        strength: The fields of a `Strength`, for data in which a ray through air has weight one.
            So it depends on neither the specimen nor the dose. It is `None` if none was used.
        findings: What the steps that model the scanner's physics found.
        noise: That of a line integral through air, which stands for the dose.
        coupling: For a time series, the weight in time over that in space.
    """

    strength: dict[str, Any] | None
    findings: dict[str, Any]
    noise: float
    coupling: float | None = None

    def strength_for(self, air_weight: float) -> Strength | None:
        """The strength for data in which a ray through air has that weight."""
        return rescaled(Strength(**self.strength), air_weight) if self.strength else None


@dataclass(frozen=True)
class Choices:
    """All that two results must have in common if they are to be compared.

    Attributes:
        options: The options that shape the image, with the grid as it was settled.
        channels: What was found from the data.
        geometry: How the scan was sampled: its `views`, their `arc` in degrees, the size of a
            detector `pixel` at the axis, and whether it is a `volume`.
        unit: The unit of lengths, which the weight is in too.
        greys: The values that the report shows as black and white.
        window: Those that the ends of 16-bit files stand for, if that is settled.
        source: The result that these were read from.
    """

    options: dict[str, Any]
    channels: list[Channel]
    geometry: dict[str, Any]
    unit: str | None
    greys: list[float] | None = None
    window: list[float] | None = None
    source: Path | None = dataclasses.field(default=None, repr=False)

    @property
    def weight(self) -> float | None:
        """The absolute weight of total variation, in the middle channel."""
        strength = self.channels[len(self.channels) // 2].strength
        return strength["weight"] * self.options["strength"] if strength else None

    def plain(self) -> dict[str, Any]:
        """The entry `choices` of a report."""
        content = {key: v for key, v in dataclasses.asdict(self).items() if key != "source"}
        return json.loads(json.dumps({"format_version": _FORMAT, **content}))

    @classmethod
    def of(cls, result: Any) -> Self:
        """Those of a `Reconstructed`, or of a result's folder or its report."""
        if isinstance(result, cls):
            return result
        if not isinstance(result, str | Path):
            if not isinstance(content := getattr(result, "choices", None), dict):
                raise TypeError(
                    f"`like` takes a result of `reconstruct` or its folder, not {type(result)}"
                )
            return cls._read(content, None)
        path = existing(result)
        folder = path if path.is_dir() and path.suffix != ".zarr" else path.parent
        try:
            report = json.loads((folder / "report.json").read_bytes())
        except (OSError, ValueError):
            report = None
        if not isinstance(report, dict) or "pixel_size" not in report:
            raise ValueError(
                f"{path} holds no finished result of a scan: give {named('like')} the folder that "
                "has its report.json"
            )
        if "choices" not in report:
            raise ValueError(
                f"the report in {folder} does not hold what was chosen: reconstruct that scan "
                f"again, and give {named('like')} the new result"
            )
        return cls._read(report["choices"], folder)

    @classmethod
    def _read(cls, content: dict[str, Any], source: Path | None) -> Self:
        try:
            content = {**content}
            if (version := content.pop("format_version")) <= _FORMAT:
                channels = [Channel(**each) for each in content.pop("channels")]
                choices = cls(**content, channels=channels, source=source)
                if choices.weight is not None and not choices.weight > 0:
                    raise ValueError("the weight is not positive")
                return choices
        except (KeyError, TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"the choices of {source or 'that result'} are damaged ({error}): reconstruct "
                "that scan again"
            ) from None
        raise ValueError(
            f"the choices of {source} have format {version}, and this torchqmm reads {_FORMAT}: "
            "upgrade it"
        )


def rescaled(strength: Strength, factor: float) -> Strength:
    """The strength that gives the same image if the data's weights are multiplied by that."""
    return dataclasses.replace(
        strength,
        weight=factor * strength.weight,
        noise=math.sqrt(factor) * strength.noise,
        stiffness=factor * strength.stiffness,
    )
