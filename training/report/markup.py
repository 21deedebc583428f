"""HTML in which every plain string is text, whatever it holds."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1d2329; background: #fff; max-width: 980px;
  margin: 0 auto; padding: 24px 16px 48px; overflow-wrap: anywhere; }
h1 { font-size: 20px; margin: 0 0 16px; }
h2 { font-size: 18px; margin: 40px 0 6px; padding-bottom: 4px; border-bottom: 1px solid #d5d9dd; }
p { margin: 8px 0 12px; max-width: 75em; }
small, .note { color: #56606a; font-size: 13.5px; }
#verdict { border-left: 6px solid var(--tone); background: var(--wash); padding: 12px 20px; }
#verdict h2 { color: var(--tone); font-size: 26px; border: 0; margin: 0; }
#verdict ul { margin: 4px 0; padding-left: 20px; }
.fit, .met { --tone: #1b6e3c; --wash: #eef7f1; }
.unfit, .missed { --tone: #b3261e; --wash: #fdf0ef; }
.undecided { --tone: #875a00; --wash: #fdf6e4; }
td b { color: var(--tone); background: var(--wash); padding: 2px 8px; border-radius: 4px; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 5px 10px; text-align: right; border-bottom: 1px solid #e6e9ec; white-space: nowrap; }
th { font-size: 13.5px; color: #56606a; }
th:first-child, td:first-child, #model td { text-align: left; white-space: normal; padding-left: 0; }
figure { margin: 16px 0; break-inside: avoid; }
img { width: 100%; }
.curves { display: grid; grid-template-columns: repeat(auto-fill, minmax(210px, 1fr)); gap: 0 20px; }
.curves small { display: block; }
.model { color: #1763a6; }
.reference { color: #a8510f; }
"""
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Markup, which is not escaped again."""


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An element. Write `class_` for the class."""
    start = name + "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    inner = "".join(child if isinstance(child, Html) else escape(child) for child in children)
    return Html(f"<{start}>" if name in ("img", "meta") else f"<{start}>{inner}</{name}>")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    head = [tag("tr", *(tag("th", cell) for cell in header))] if header else []
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", *head, *body), class_="scroll")


def image(svg: bytes, description: str) -> Html:
    return tag("img", src=f"data:image/svg+xml;base64,{b64encode(svg).decode()}", alt=description)


def document(title: str, *body: str) -> bytes:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy"}, content=POLICY),
        tag("title", title),
        tag("style", Html(STYLE)),
    )
    page = tag("html", head, tag("body", tag("h1", title), *body), lang="en")
    return f"<!doctype html>\n{page}\n".encode(errors="replace")
