"""A figure that shows itself in a notebook. Importing this module loads matplotlib."""

import io
import warnings
from typing import Any

import matplotlib.figure

_DOTS_PER_INCH = 90


class Figure(matplotlib.figure.Figure):
    """Without pyplot, a fresh kernel knows no way to show a plain one."""

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with warnings.catch_warnings():
            # The picture shows a box for such a character, which says as much as the warning.
            warnings.filterwarnings(
                "ignore", r"Glyph \d+ .*missing from|Matplotlib currently does not"
            )
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
        return buffer.getvalue()
