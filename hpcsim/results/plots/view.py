"""A field as an image, by default seen along the body's thinnest axis."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hpcsim.results.plots.figures import hide_round_off
from hpcsim.support.arrays import Floats

_PIXELS = (400, 300)
# From this size (cm) on, the unit of the axes, and how many of it make a centimetre.
_UNITS = ((0.3, "cm", 1.0), (0.05, "mm", 10.0), (5e-5, "µm", 1e4), (0.0, "nm", 1e7))


class View:
    """Maps points to pixels.

    A pixel shows the nearest point on the body's near side, or interpolates a grid.
    """

    def __init__(self, points: Floats, shown: Floats, is_box: bool, depth: int | None = None) -> None:
        """The view covers the box around `shown`, and looks down the axis `depth`."""
        depth = int(np.argsort(-np.ptp(points, axis=0), kind="stable")[-1]) if depth is None else depth
        self._axes = [axis for axis in range(3) if axis != depth]
        flat, self._box = (
            points[:, self._axes],
            np.array([shown.min(axis=0), shown.max(axis=0)])[:, self._axes],
        )
        sides = np.maximum(self._box[1] - self._box[0], 1e-14)
        self.aspect = sides[1] / sides[0]
        middles = [
            low + side * (np.arange(n) + 0.5) / n
            for low, side, n in zip(self._box[0], sides, _PIXELS, strict=True)
        ]
        self._pixels, behind = (
            np.stack(np.meshgrid(*middles), axis=-1),
            points[:, depth].max() - points[:, depth],
        )
        self._levels = [np.unique(column) for column in flat.T]
        self._front = np.flatnonzero(behind == 0)
        self._is_grid = is_box and len(np.unique(flat[self._front], axis=0)) == np.prod(
            list(map(len, self._levels))
        )
        self._places = tuple(
            np.searchsorted(levels, column[self._front])
            for levels, column in zip(self._levels, flat.T, strict=True)
        )
        if not self._is_grid:
            self._find_nearest(points, flat, behind, is_box)

    def _find_nearest(self, points: Floats, flat: Floats, behind: Floats, is_box: bool) -> None:
        distinct = np.unique(points.round(12), axis=0)
        gaps, nearest = KDTree(flat).query(self._pixels)
        spacings = KDTree(distinct).query(points[nearest], k=[min(7, len(distinct))])[0][..., 0]
        self._is_outside = (gaps > spacings) & (not is_box)
        # Depth counts for little, so that only a point which is hidden by nearer ones loses.
        usual = float(np.median(spacings))
        lifted = np.column_stack([flat, usual * np.sqrt(behind / max(behind.max(), usual))])
        self._nearest = KDTree(lifted).query(np.dstack([self._pixels, np.zeros(gaps.shape)]))[1]

    def image(self, values: Floats) -> Floats:
        """The image of one value for each point, with NaN outside the body."""
        if not self._is_grid:
            return np.where(self._is_outside, np.nan, values[self._nearest])
        grid = np.zeros(list(map(len, self._levels)))
        grid[self._places] = values[self._front]
        from scipy.interpolate import RegularGridInterpolator  # slow to load, and few runs need it

        return RegularGridInterpolator(self._levels, grid, bounds_error=False)(self._pixels)

    def draw(self, axes: Any, values: Floats, label: str, colours: str, is_centred: bool) -> Any:
        from matplotlib.colors import CenteredNorm

        unit, scale = next(entry[1:] for entry in _UNITS if np.ptp(self._box, axis=0).max() >= entry[0])
        image = axes.imshow(
            self.image(values),
            origin="lower",
            extent=scale * self._box.T.ravel(),
            aspect="equal" if 0.2 < self.aspect < 5 else "auto",
            cmap=colours,
            norm=CenteredNorm() if is_centred else None,
        )
        across, up = ("xyz"[axis] for axis in self._axes)
        axes.set(xlabel=f"{across} ({unit})", ylabel=f"{up} ({unit})", facecolor="0.9")
        axes.figure.colorbar(
            image, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=label
        ).formatter.set_useOffset(False)
        return image


class Profile:
    """Draws a field of a body that lies along one axis as a curve."""

    aspect = 0.5

    def __init__(self, points: Floats, shown: Floats) -> None:
        self._axis = int(np.ptp(points, axis=0).argmax())
        self._order, self._places = points[:, self._axis].argsort(kind="stable"), points[:, self._axis]
        self._limits = np.array([shown[:, self._axis].min(), shown[:, self._axis].max()])

    def draw(self, axes: Any, values: Floats, label: str, colours: str, is_centred: bool) -> None:
        unit, scale = next(entry[1:] for entry in _UNITS if np.ptp(self._limits) >= entry[0])
        marks = "-" if np.isfinite(values).sum() > 2 else "o"
        axes.plot(
            scale * self._places[self._order], values[self._order], marks, linewidth=1, clip_on=marks == "-"
        )
        hide_round_off(axes, values)
        axes.set(xlabel=f"{'xyz'[self._axis]} ({unit})", ylabel=label, xlim=scale * self._limits)


def view_of(points: Floats, shown: Floats, is_box: bool) -> View | Profile:
    """The view that suits these points, over the box around `shown`."""
    is_straight = np.count_nonzero(np.ptp(points, axis=0)) == 1
    return Profile(points, shown) if is_straight else View(points, shown, is_box)
