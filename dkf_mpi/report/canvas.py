"""How a result's states are drawn: along a line, as a grid's image, on a mesh, or as dots."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.tri import Triangulation

from dkf_mpi.arrays import Array, Floats, Ints
from dkf_mpi.store.places import state_places, stored_grid
from dkf_mpi.store.result import Result

_LINE_POINTS = 1500
_CLOSE_UP = 200
_PIXELS = 512
_DOTS = 20_000
_TRIANGLES = 60_000


@dataclass(frozen=True)
class Canvas:
    names: list[str]  # of the axes that are drawn
    places: Floats  # of every state that is drawn; a line has one column
    states: Ints
    remark: str = ""
    image: Ints | None = None  # each pixel's position among the states, or -1
    extent: tuple[float, float, float, float] | None = None
    triangles: Ints | None = None
    close_up: "Canvas | None" = None  # of a line too long to make out

    def paint(self, panel: Axes, values: Floats, **style: Any) -> ScalarMappable:
        """Takes the values at `states`. For two axes only."""
        x, y = self.places.T
        self.frame(panel)
        if self.image is not None:
            pixels = np.where(self.image < 0, np.nan, values[self.image]).T
            return panel.imshow(pixels, origin="lower", extent=self.extent, aspect=panel.get_aspect(), **style)
        if self.triangles is not None:
            return panel.tripcolor(Triangulation(x, y, self.triangles), values, shading="gouraud", **style)
        return panel.scatter(x, y, dot_size(len(x)), values, marker="s", linewidths=0, **style)

    def moved(self, offset: int) -> "Canvas":
        """For the field whose states begin there."""
        return replace(self, states=self.states + offset, close_up=self.close_up and self.close_up.moved(offset))

    def frame(self, panel: Axes) -> None:
        panel.set(xlabel=self.names[0], ylabel=self.names[1])
        if 1 / 6 < self.slenderness < 6:
            panel.set_aspect(self._stretch)

    @property
    def slenderness(self) -> float:
        """Height over width."""
        width, height = np.maximum(np.ptp(self.places, axis=0), 1e-300)
        return float(min(height * self._stretch / width, 1e3))

    def aligned(self, places: Floats) -> Floats:
        """Other places, on the same axes and the same turn of the globe."""
        places = places[:, : len(self.names)].copy()
        if self.names[0] == "lon":
            middle = self.places[:, 0].mean()
            places[:, 0] = (places[:, 0] - middle + 180) % 360 - 180 + middle
        return places

    @property
    def _stretch(self) -> float:
        return 1 / math.cos(math.radians(min(abs(self.places[:, 1].mean()), 80))) if self.names[0] == "lon" else 1.0


def dot_size(count: int) -> float:
    return float(np.clip(25_000 / max(count, 1), 1, 60))


def canvas_of(result: Result) -> Canvas:
    names, places = state_places(result)
    states = np.arange(len(places))
    remark = ""
    varying = [axis for axis in range(len(names)) if np.ptp(places[:, axis]) > 0] or [0]
    if len(varying) == 1:
        name = [names[varying[0]]]
        along = places[:, varying]
        stride = -(-len(states) // _LINE_POINTS)
        states = np.argsort(along[:, 0], kind="stable")
        middle = states[len(states) // 2 :][:_CLOSE_UP]
        close_up = Canvas(name, along[middle], middle) if len(states) > 3 * _CLOSE_UP else None
        remark += f"The upper panel draws one state in {stride}. " * (stride > 1)
        return Canvas(name, along[states[::stride]], states[::stride], remark, close_up=close_up)
    if len(names) == 3:
        away = np.abs(places[:, 2] - np.sort(places[:, 2])[len(places) // 2])
        states = states[away <= np.quantile(away, 0.5 * len(away) ** (-1 / 3))]
        remark += f"A slice near z = {np.median(places[states, 2]):.4g}. "
    if grid := stored_grid(result):
        return _image(names[:2], grid[1], grid[2], places, states, remark)
    cells = result.dataset("mesh/cells") if "mesh/cells" in result.datasets else np.zeros((0, 0), int)
    if len(names) == 2 and 0 < len(cells) <= _TRIANGLES:
        return Canvas(names, places, states, remark, triangles=cells)
    if len(states) > _DOTS:
        states = np.sort(np.random.default_rng(0).choice(states, _DOTS, replace=False))
        remark += f"{_DOTS} states are drawn, picked at random. "
    return Canvas(names[:2], places[states, :2], states, remark)


def _image(names: list[str], axes: list[Floats], kept: Array, places: Floats, states: Ints, remark: str) -> Canvas:
    strides = [-(-len(along) // _PIXELS) for along in axes[:2]]
    at = np.column_stack(np.nonzero(kept)[:2])[states]
    drawn = np.all(at % strides == 0, axis=1)
    x, y = (along[::stride] for along, stride in zip(axes, strides, strict=False))
    image = np.full((len(x), len(y)), -1)
    image[tuple((at[drawn] // strides).T)] = np.arange(drawn.sum())
    dx, dy = ((along[1] - along[0]) / 2 if len(along) > 1 else 0.5 for along in (x, y))
    remark += f"One cell in {strides[0]} × {strides[1]} is drawn. " * (max(strides) > 1)
    extent = x[0] - dx, x[-1] + dx, y[0] - dy, y[-1] + dy
    return Canvas(names, places[states[drawn], :2], states[drawn], remark, image, extent)
