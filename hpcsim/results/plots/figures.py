"""Making and saving a figure."""

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hpcsim.support.files import drafted


def new_figure(width: float, height: float) -> Any:
    """A matplotlib figure of this size in inches, made without pyplot, which would look for a display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def png_of(figure: Any) -> bytes:
    """The figure as the bytes of a PNG file."""
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a user's name may be in any script
        figure.savefig(image, format="png", dpi=110, bbox_inches="tight")
    return image.getvalue()


def save_figure(figure: Any, path: Path) -> Path:
    with drafted(path) as draft:
        draft.write_bytes(png_of(figure))
    return path


def hide_round_off(axes: Any, values: Any) -> None:
    """Gives values that are constant but for round-off an axis of ordinary length."""
    size = np.nanmax(np.abs(values), initial=0.0)
    if size and np.nanmax(values) - np.nanmin(values) < 1e-6 * size:
        axes.set_ylim(np.nanmin(values) - 0.1 * size, np.nanmax(values) + 0.1 * size)
