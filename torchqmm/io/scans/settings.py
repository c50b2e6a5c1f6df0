"""The settings that laboratory scanners write beside their pictures, in INI form."""

import configparser
import re
from pathlib import Path

from ..text import number, read_text
from .folder import read_pictures
from .series import Series, pictures_in
from .source import Source


class Settings:
    """A settings file. Keys match without case or spaces, and the first section with one counts."""

    def __init__(self, path: Path) -> None:
        parser = configparser.ConfigParser(
            interpolation=None, strict=False, allow_no_value=True, delimiters="="
        )
        text = re.sub(r"(?m)^[ \t]+", "", read_text(path))
        parser.read_string(text[max(0, text.find("[")) :], path.name)
        self.path, self.sections = path, parser.sections()
        pairs = [pair for section in self.sections for pair in parser.items(section)]
        self._values = {_plain(key): (value or "").strip(' "') for key, value in reversed(pairs)}

    def text(self, key: str) -> str:
        return self._values.get(_plain(key), "")

    def number(self, key: str, default: float | None = None) -> float:
        found = number(self.text(key)) if self.text(key) else default
        if found is None:
            raise ValueError(
                f"{self.path.name} has no number for {key}: restore the scanner's file"
            )
        return found

    def pictures(self, prefix: str) -> tuple[Source, Series]:
        """Read the projections of that name, or failing those, any series in the folder."""
        folder = self.path.parent
        every = pictures_in(folder, "*") or pictures_in(folder, "*/*")
        own = [
            p for p in every if re.fullmatch(rf"{re.escape(prefix)}_?\d+", p.stem, re.IGNORECASE)
        ]
        if len(own or every) < 2:
            raise ValueError(
                f"the projections, {prefix}….tif, are not beside {self.path.name}: copy them along"
            )
        source, series = read_pictures(folder, own or every, raw=not own)
        source.upright, source.unread = True, [p for p in source.unread if p != self.path]
        return source, series

    def binning(self, source: Source, key: str) -> float:
        """By how much the pictures are narrower than the number of columns under that key."""
        bins = source.frames.shape[2]
        stated = self.number(key, bins)
        if (factor := round(stated / bins)) > 1 and stated // factor == bins:
            source.notes.append(
                f"the pictures are taken to be binned by {factor}, as {key} is {stated:g}"
            )
            return factor
        if stated != bins:
            source.warnings.append(
                f"{self.path.name} describes pictures {stated:g} wide, but they are {bins} wide: "
                "they are taken to be cropped; if they were scaled, give the size of their pixels"
            )
        return 1


def _plain(key: str) -> str:
    return re.sub(r"\s", "", key.lower())
