"""Pieces of HTML. Any text that is not `Markup` is escaped, so users' text stays text."""

import base64
import html
import io
from collections.abc import Iterable, Sequence

from mpiparo.errors import printable
from mpiparo.results.plots.annotations import Figure


class Markup(str):
    """HTML that is safe as it is."""


def tag(name: str, /, *children: object, **attributes: object) -> Markup:
    """An attribute's name may end in an underscore, as in `class_`."""
    listed = "".join(f' {k.rstrip("_")}="{html.escape(str(v))}"' for k, v in attributes.items())
    is_void = name in ("img", "meta")
    return Markup(f"<{name}{listed}>" + f"{joined(children)}</{name}>" * (not is_void))


def joined(parts: Iterable[object]) -> Markup:
    # A notebook would take the text between two dollar signs for a formula.
    return Markup(
        "".join(
            part
            if isinstance(part, Markup)
            else html.escape(printable(str(part))).replace("$", "<span>$</span>")
            for part in parts
        )
    )


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    """One that is too wide for the screen scrolls by itself."""
    left = "text-align:left"
    head = [tag("thead", tag("tr", *(tag("th", cell, style=left) for cell in header)))] * bool(
        header
    )
    body = tag(
        "tbody", *(tag("tr", *(tag("td", cell, style=left) for cell in row)) for row in rows)
    )
    return tag("div", tag("table", *head, body), style="overflow-x:auto")


def bullets(texts: Sequence[str], **attributes: object) -> Markup:
    items = (tag("li", text[:1].upper() + text[1:]) for text in texts)
    return tag("ul", *items, **attributes) if texts else Markup()


def picture(figure: Figure, description: str) -> Markup:
    """At twice the usual resolution, for sharp screens."""
    figure.savefig(buffer := io.BytesIO(), format="png", dpi=160)
    source = f"data:image/png;base64,{base64.b64encode(_with_palette(buffer)).decode()}"
    return tag("img", src=source, alt=description, width=round(90 * figure.get_figwidth()))


def _with_palette(png: io.BytesIO) -> bytes:
    """A third of the size. Matplotlib needs Pillow anyway."""
    from PIL import Image

    image = Image.open(png).convert("RGB").quantize(64, Image.Quantize.MAXCOVERAGE)
    image.save(smaller := io.BytesIO(), "png")
    return smaller.getvalue()
