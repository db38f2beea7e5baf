"""What the plots share: colours, blank figures, and names that stay text."""

from typing import Any

from pyome._document import printable
from pyome.errors import ArgumentError, import_extra

BLUE, ORANGE, GREY, BLACK = "#1f6fb2", "#d95f02", "#8a8f98", "#1c1c1c"
LONGEST_LABEL = 48


def figure_or_new(figure: Any, size: tuple[float, float]) -> Any:
    """The user's figure, or a new one of this size in inches."""
    if figure is None:
        pyplot = import_extra("matplotlib.pyplot", "plot", "Plotting")
        return pyplot.figure(figsize=size, layout="constrained")
    if not hasattr(figure, "subplots"):
        raise ArgumentError(
            f"figure must be a matplotlib Figure or SubFigure, not {type(figure).__name__}."
        )
    return figure


def axes_or_new(ax: Any) -> Any:
    """The user's axes, or those of a new figure."""
    if ax is None:
        return figure_or_new(None, (6.0, 5.0)).subplots()
    if not hasattr(ax, "contour"):
        raise ArgumentError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def label(name: str) -> str:
    """A name of a length that fits, whose $ signs matplotlib does not read as mathematics."""
    text, half = printable(name), LONGEST_LABEL // 2
    if len(text) > LONGEST_LABEL:
        text = f"{text[:half]}…{text[-half:]}"
    return text.replace("$", r"\$")


def shades(count: int) -> list[tuple[str, float]]:
    """Colours for the bands between contours, from the lowest to the highest."""
    return [(BLUE, 0.04 + 0.42 * band / count) for band in range(count)]


def open_frame(ax: Any) -> None:
    """Remove the top and right lines of the frame, and make the ticks' labels small."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize="small")
