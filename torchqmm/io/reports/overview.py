"""`index.html`: one page for a batch, with a thumbnail and the warnings of each scan."""

import base64
import io
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from PIL import Image

from ...atomic import replacing

_THUMBNAIL = 560, 380
_PAGE = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; \
img-src data:">
<title>torchqmm: {summary}</title>
<style>
:root {{ color-scheme: light dark; font: 15px/1.45 system-ui, sans-serif; }}
body {{ max-width: 1400px; margin: 0 auto; padding: 0 20px 40px; overflow-wrap: anywhere; }}
main {{ display: grid; grid-template-columns: repeat(auto-fill, minmax(320px, 1fr)); gap: 14px; }}
section {{ border-left: 5px solid #2e8b57; background: #8881; padding: 0 12px; }}
.warned {{ border-color: #d9730d; }}
.failed {{ border-color: #c62828; background: #c6282818; }}
h1 {{ font-size: 1.4rem; }}
h2 {{ font-size: 1.05rem; }}
img {{ max-width: 100%; }}
ul {{ padding-left: 1.2em; }}
</style>
<h1>{summary}</h1>
<main>
{cards}
</main>
</html>
"""


class Entry(NamedTuple):
    """A scan, whose result is in the folder of that name unless it has an `error`."""

    name: str
    verdict: str = ""
    warnings: Sequence[str] = ()
    error: str | None = None


def save_overview(entries: Sequence[Entry], summary: str, path: Path) -> None:
    """Failures come first, and then the results that have warnings."""
    ordered = sorted(entries, key=lambda entry: (entry.error is None, not entry.warnings))
    cards = "\n".join(_card(entry, path.parent) for entry in ordered)
    with replacing(path) as temporary:
        text = _PAGE.format(summary=escape(summary), cards=cards)
        temporary.write_text(text, encoding="utf-8", errors="replace")


def _card(entry: Entry, folder: Path) -> str:
    name = escape(entry.name)
    if entry.error is not None:
        return (
            f'<section class="failed"><h2>{name}</h2><p>Failed: {escape(entry.error)}</p></section>'
        )
    link = f'<a href="{quote(entry.name, errors="surrogateescape")}/report.html">'
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in entry.warnings)
    return (
        f'<section class="{"warned" if warnings else "sound"}"><h2>{link}{name}</a></h2>'
        f"{link}{_thumbnail(folder / entry.name / 'preview.png')}</a>"
        f"<p>{escape(entry.verdict)}</p><ul>{warnings}</ul></section>"
    )


def _thumbnail(path: Path) -> str:
    try:
        with Image.open(path) as preview:
            preview.thumbnail(_THUMBNAIL)
            preview.convert("RGB").save(small := io.BytesIO(), "JPEG", quality=85)
    except OSError:
        return ""
    content = base64.b64encode(small.getvalue()).decode()
    return f'<img alt="Slices of the result" src="data:image/jpeg;base64,{content}">'
