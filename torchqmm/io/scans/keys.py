"""The keys and values of a scanner's settings, whether it writes them as INI, XML or tags."""

import configparser
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self
from xml.etree import ElementTree

from ..text import number, read_text

_MOST_BYTES = 1 << 26  # A larger file holds data, not settings.
Entry = tuple[tuple[str, ...], str]


class Keys:
    """A key matches without case or spaces, and the first match counts.

    `"Geometry/FOD"` is the key `FOD` anywhere within a section `Geometry`.
    """

    def __init__(self, path: Path, entries: Iterable[Entry]) -> None:
        self.path = path
        self._entries = [([*map(_plain, key)], value.strip(' \t\n";')) for key, value in entries]

    @classmethod
    def of_lines(cls, path: Path, text: str | None = None) -> Self:
        """Read lines of `key = value` or `key : value`, under any `[section]`."""
        parser = configparser.ConfigParser(
            interpolation=None,
            strict=False,
            allow_no_value=True,
            delimiters=("=", ":", "\t"),
            comment_prefixes=(),  # A key may begin with #, and no reader asks for a comment's.
        )
        lines = (line.strip() for line in (_text(path) if text is None else text).split("\n"))
        parser.read_file(["[top]", *(v for v in lines if v[:1] not in "=:")], path.name)
        items = ((name, *item) for name in parser.sections() for item in parser.items(name))
        return cls(path, (((name, key), value or "") for name, key, value in items))

    @classmethod
    def of_xml(cls, path: Path) -> Self:
        """Read XML. An attribute counts as a key within its element."""
        return cls.of_element(path, read_xml(path))

    @classmethod
    def of_element(cls, path: Path, root: ElementTree.Element) -> Self:
        def walk(element: ElementTree.Element, parents: tuple[str, ...]) -> Iterator[Entry]:
            yield (key := (*parents, element.tag.rpartition("}")[2])), element.text or ""
            yield from (((*key, k.rpartition("}")[2]), v) for k, v in element.attrib.items())
            for child in element:
                yield from walk(child, key)

        return cls(path, walk(root, ()))

    @classmethod
    def of_tags(cls, path: Path) -> Self:
        """Read lines of `<key>value`. Only a section has a closing tag, so this is no XML."""
        tags = re.findall(r"<(/?)([^<>\n]+)>([^<\n]*)", _text(path))
        closed, entries, parents = {_plain(n) for end, n, _ in tags if end}, [], list[str]()
        for end, name, value in tags:
            if not end:
                entries.append(((*parents, name), value))
                parents += [_plain(name)] * (_plain(name) in closed and not value.strip())
            elif _plain(name) in parents:
                del parents[len(parents) - 1 - parents[::-1].index(_plain(name)) :]
        return cls(path, entries)

    def texts(self, key: str) -> list[str]:
        """The values of all the keys that match."""
        *sections, name = map(_plain, key.split("/"))
        return [v for k, v in self._entries if k[-1] == name and {*sections} <= {*k[:-1]}]

    def text(self, key: str) -> str:
        return next(filter(None, self.texts(key)), "")

    def is_true(self, key: str) -> bool:
        return self.text(key).lower() in ("true", "yes", "on", "1")

    def number(self, key: str, default: float | None = None) -> float:
        """The key's number. A unit may follow it."""
        found = numbers_in_text(self.text(key))[:1] if self.text(key) else [default]
        if not found or found[0] is None:
            raise ValueError(
                f"{self.path.name} has no number for {key}: restore the scanner's file"
            )
        return found[0]

    def positive(self, key: str, default: float | None = None) -> float:
        if (found := self.number(key, default)) <= 0:
            raise ValueError(f"{key} is {found:g} in {self.path.name}: restore the scanner's file")
        return found

    def numbers(self, key: str, count: int) -> list[float]:
        if len(found := numbers_in_text(self.text(key))) < count:
            raise ValueError(
                f"{self.path.name} lacks the {count} numbers of {key}: restore the scanner's file"
            )
        return found[:count]


def numbers_in_text(text: str) -> list[float]:
    """The finite numbers that a text starts with. A lone comma within one is a decimal mark."""
    is_list = text.count(",") > 1 and not re.search(r"\d[\s;]+[-+\d]", text)
    found = []
    for word in re.split(r"[\s;,]+" if is_list else r",?[\s;]+", text.strip()):
        if (value := number(re.sub(r"(?<=\d)[a-df-zµμ°][a-z]*$", "", word.lower()))) is None:
            break
        found.append(value)
    return [value for value in found if abs(value) < float("inf")]


def read_xml(path: Path) -> ElementTree.Element:
    """The root element. The file's encoding counts, not the one that it declares."""
    return ElementTree.fromstring(re.sub(r"(?is)<\?xml.*?\?>|<!doctype[^[>]*>", "", _text(path)))


def mentions(path: Path, *words: str) -> bool:
    """Whether it is a text that holds all those words, without case or spaces."""
    try:
        text = _plain(_text(path)[: 1 << 20])
    except (ValueError, OSError):
        return False
    return all(_plain(word) in text for word in words)


def _text(path: Path) -> str:
    if path.stat().st_size > _MOST_BYTES:
        raise ValueError(f"{path.name} is too large for a scanner's settings")
    return read_text(path)


def _plain(key: str) -> str:
    return re.sub("[µμ]", "u", re.sub(r"\s", "", key.lower()))
