"""Draws network.png into the current folder."""

from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

LEARNED, EXACT, PLAIN = "#cfe3f5", "#fde2c2", "#eeeeee"
WIDTH, HEIGHT = 1.9, 1.2
BOXES = [
    (0.0, "Start", "an even lattice,\nor your layout", PLAIN),
    (2.6, "Placement", "each antenna jumps\nto a learned choice", LEARNED),
    (5.2, "Steps (P1-a)", "on all variables, with\nlearned sizes and $\\rho$", LEARNED),
    (7.6, "Projection (P1-b)", "exact: in the region,\nat least D apart", EXACT),
    (10.3, "Best stage", "scored by your\nPyTorch code", PLAIN),
]


def arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float], bend: float) -> None:
    style = {"arrowstyle": "-|>", "color": "black", "connectionstyle": f"arc3,rad={bend}"}
    axes.annotate("", end, start, arrowprops=style)


def main() -> None:
    figure = Figure((10, 2.9))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-0.2, 12.4), ylim=(-1.15, 2.5), frame_on=False)
    axes.set(xticks=[], yticks=[])
    for left, title, text, colour in BOXES:
        axes.add_patch(FancyBboxPatch((left, 0), WIDTH, HEIGHT, "round,pad=0.05", fc=colour))
        axes.text(left + WIDTH / 2, 0.92, title, ha="center", weight="bold")
        axes.text(left + WIDTH / 2, 0.42, text, ha="center", va="center", size=9)
    lefts = [box[0] for box in BOXES]
    for left, following in pairwise(lefts):
        arrow(axes, (left + WIDTH + 0.05, HEIGHT / 2), (following - 0.05, HEIGHT / 2), 0)
    _, placement, steps, projection, _ = (left + WIDTH / 2 for left in lefts)
    arrow(axes, (projection, -0.05), (steps, -0.05), -0.4)
    axes.text((steps + projection) / 2, -0.85, "next penalty layer", ha="center")
    arrow(axes, (projection, HEIGHT + 0.05), (placement, HEIGHT + 0.05), 0.25)
    axes.text((placement + projection) / 2, 2.05, "next stage, from the best so far", ha="center")
    figure.savefig("network.png", dpi=110)


if __name__ == "__main__":
    main()
