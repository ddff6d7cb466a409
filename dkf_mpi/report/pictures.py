"""Figures as text that a page can hold."""

import base64
import io

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

ESTIMATE, TRUTH, ALERT, FAINT = "#1f63a8", "#222222", "#d1495b", "#9aa3ad"
SMOOTHED, FORECAST = "#2a9d6f", "#e08a1e"


def panels(count: int, height: float = 3.2, width: float = 11) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def embedded(figure: Figure) -> str:
    """WebP keeps a noisy field to a tenth of its size as PNG."""
    data = io.BytesIO()
    figure.set_dpi(100)
    canvas = figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    canvas.print_webp(data, pil_kwargs={"quality": 88, "method": 2})  # savefig would draw it twice
    return "data:image/webp;base64," + base64.b64encode(data.getvalue()).decode()
