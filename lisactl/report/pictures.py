"""A figure as PNG, in a third of the time that `savefig` takes.

That lays a figure out and draws it twice, and most of its time goes to the ticks of logarithmic
axes: each small one is five artists, and each label is typeset as mathematics.
"""

import io
import math

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.markers import TICKDOWN, TICKLEFT
from matplotlib.ticker import NullLocator

_DPI = 120
_LEAST_SPAN = 100  # a shorter axis has labels on its small ticks, and is left as it is
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def as_png(figure: Figure) -> bytes:
    figure.set_dpi(_DPI)
    canvas, file = FigureCanvasAgg(figure), io.BytesIO()
    # Panels that share an axis share its ticks, so all are read before any is changed.
    small = [(axis, axis.get_minorticklocs()) for axis in _long_logarithmic_axes(figure)]
    for axis, places in small:
        low, high = sorted(axis.get_view_interval())
        _mark(axis.axes, axis, [place for place in places if low <= place <= high])
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(_power_of_ten)
    if not any(panel.images for panel in figure.axes):  # a colour bar needs the full layout
        figure.set_layout_engine("tight", pad=0.5)  # it measures everything once, and not twice
    canvas.print_png(file, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def _long_logarithmic_axes(figure: Figure) -> list[Axis]:
    axes = [axis for panel in figure.axes for axis in (panel.xaxis, panel.yaxis)]
    return [
        axis
        for axis in axes
        if axis.get_scale() == "log"
        and max(axis.get_view_interval()) > _LEAST_SPAN * min(axis.get_view_interval())
    ]


def _mark(panel: Axes, axis: Axis, places: list[float]) -> None:
    """Small ticks, as the markers of one line along the panel's edge."""
    edge = [0.0] * len(places)
    if axis is panel.xaxis:
        line = Line2D(places, edge, marker=TICKDOWN, transform=panel.get_xaxis_transform())
    else:
        line = Line2D(edge, places, marker=TICKLEFT, transform=panel.get_yaxis_transform())
    line.set(linestyle="none", color="black", markersize=2, markeredgewidth=0.6, clip_on=False)
    line.set_in_layout(False)
    panel.add_artist(line)


def _power_of_ten(value: float, position: int) -> str:
    return "10" + str(round(math.log10(value))).translate(_RAISED)
