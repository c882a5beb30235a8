"""Making and saving a figure."""

import io
from pathlib import Path
from typing import Any

from hpcsim.support.files import partial_path, publish


def new_figure(width: float, height: float) -> Any:
    """Without pyplot, which would look for a display."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def save_figure(figure: Any, path: Path) -> Path:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, bbox_inches="tight")
    partial_path(path).write_bytes(image.getvalue())
    publish(path)
    return path
