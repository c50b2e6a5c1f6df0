"""Units of length and energy, however they are spelt."""

import re

_PREFIXES = {"": 1e3, "c": 10, "m": 1, "u": 1e-3, "n": 1e-6, "p": 1e-9}
_SPELT_OUT = {
    "met(er|re)": "m",
    "micron": "um",
    "centi": "c",
    "milli": "m",
    "micro|[µμ]": "u",
    "nano": "n",
    "pico": "p",
    "kilo": "k",
    "electronvolt": "ev",
}


def _symbol(unit: str) -> str:
    symbol = re.sub(r"[\s_-]", "", unit.lower()).removesuffix("s")
    for word, short in _SPELT_OUT.items():
        symbol = re.sub(word, short, symbol)
    return symbol


def in_millimetres(unit: str) -> float | None:
    """The length of that unit in millimetres, or `None` if it is not a unit of length.

    >>> in_millimetres("micrometres"), in_millimetres("pixel")
    (0.001, None)
    """
    if (symbol := _symbol(unit)) in ("a", "å", "angstrom", "ångström"):
        return 1e-7
    if symbol in ("in", "inch", "inche"):  # A plural has lost its last letter.
        return 25.4
    return _PREFIXES.get(symbol[:-1]) if symbol.endswith("m") else None


def in_kev(unit: str) -> float | None:
    """The size of that unit in keV, or `None` if it is not a unit of energy."""
    return {"ev": 1e-3, "kev": 1.0}.get(_symbol(unit))


def in_bytes(size: str | float) -> float:
    """Read a size, with or without a unit, as bytes. GB is 10⁹ bytes, and GiB 2³⁰.

    >>> in_bytes("1.5GB"), in_bytes("512 MiB")
    (1500000000.0, 536870912.0)
    """
    found = re.fullmatch(
        r"(\d+\.?\d*(?:e\+?\d+)?|\.\d+) ?(?:([kmgt])(i?))?b?", str(size).strip().lower()
    )
    if found is None:
        raise ValueError(f"a size is a number and a unit, such as 8GB or 512MiB, not {size!r}")
    number, prefix, binary = found.groups()
    count = float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix or " ")
    if count < 1e6:
        raise ValueError(f"a size of {size} is under a megabyte: give its unit, as in 8GB")
    return count
