"""Pictures and pages. This module has what every page shares: its frame, and the safe ways in for text."""

import html
import json
from importlib.resources import files
from typing import Any

from l3proc.core import VERSION
from l3proc.core.text import printable

SIGNATURE = '<meta name="generator" content="l3proc">'
_DATA = '<script id="data" type="application/json">'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def escape(text: object) -> str:
    return html.escape(printable(text))


def document(title: str, body: str, data: Any, script: str, style: str = "", loads: bool = False) -> str:
    """`script` finds `data` under that name. Only a page that `loads` may run scripts that lie beside it."""
    shared = files("l3proc.report")
    tools = "".join((shared / name).read_text(encoding="utf-8") for name in ("maps.js", "charts.js"))
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">{SIGNATURE}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}{" 'self' file:" if loads else ""}">
<title>{escape(title)}</title>
<style>{(shared / "report.css").read_text(encoding="utf-8")}{style}</style></head>
<body>{body}
<footer>Made by l3proc {VERSION}</footer><div id="tip" role="status" hidden></div>
{_DATA}{text}</script>
<script>{tools}{script}</script></body></html>
"""


def data_in(page: str) -> Any:
    """What `document` was given, or a ValueError."""
    start = page.index(_DATA) + len(_DATA)
    return json.loads(page[start : page.index("</script>", start)])
