import math
import re
import time

import numpy as np
import pytest
import shapely
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import is_feasible
from scipy.spatial.distance import cdist, pdist

from unfold import Disc, InputError, Panel, Polygon, Ports, project
from unfold.geometry.layouts import start_layout

# The largest least distance of n points in the unit square (Schaer, Meir, Peikert and others).
BEST_SPACING = {
    2: math.sqrt(2),
    3: math.sqrt(6) - math.sqrt(2),
    4: 1,
    5: math.sqrt(2) / 2,
    6: math.sqrt(13) / 6,
    7: 4 - 2 * math.sqrt(3),
    8: (math.sqrt(6) - math.sqrt(2)) / 2,
    9: 1 / 2,
    10: 0.421279,
    11: 0.398207,
    12: math.sqrt(34) / 15,
    13: 0.366096,
    14: 2 * (4 - math.sqrt(3)) / 13,
    15: (1 + math.sqrt(2) - math.sqrt(3)) / 2,
    16: 1 / 3,
}


@pytest.mark.parametrize("count", BEST_SPACING)
def test_packs_within_one_and_a_half_percent_of_the_best_known(count):
    least_side = 0.5 / BEST_SPACING[count]
    side = 1.015 * least_side
    assert is_feasible(start_layout(count, Panel(side, side)), side, side)
    with pytest.raises(InputError, match="no room"):
        start_layout(count, Panel(0.999 * least_side, 0.999 * least_side))


@pytest.mark.parametrize(
    ("count", "width", "height"),
    [(6, 0.86, 0.86), (9, 1, 1), (16, 1.5, 1.5), (5, 2, 0), (5, 0, 2), (1, 0, 0), (81, 4, 4)],
)
def test_tight_panels(count, width, height):
    layout = start_layout(count, Panel(width, height))
    assert layout.shape == (count, 2)
    assert is_feasible(layout, width, height)


@given(st.integers(2, 10), st.floats(0, 2), st.floats(0, 2), st.floats(0.1, 1))
def test_a_panel_is_filled_or_refused_with_a_side_that_works(count, width, height, distance):
    try:
        layout = start_layout(count, Panel(width, height, distance))
    except InputError as error:
        sides = re.search(r"side=\[?([^\] ]+?)\]?, or", str(error))[1].split(",")
        width, height = float(sides[0]), float(sides[-1])
        layout = start_layout(count, Panel(width, height, distance))
    assert is_feasible(layout, width, height, distance)


def test_changing_a_start_layout_does_not_change_the_next():
    start_layout(4, Panel(2, 2)).zero_()
    assert is_feasible(start_layout(4, Panel(2, 2)), 2, 2)


@pytest.mark.parametrize(
    ("second", "verdict"),
    [([0.5, 0], True), ([0.5 - 2e-9, 0], False), ([0, 0.5 + 2e-9], False), ([math.nan, 0], False)],
)
def test_feasibility_is_judged_to_1e_9(second, verdict):
    layout = torch.tensor([[[0, 0], second]], dtype=torch.float64)
    assert Panel(2, 1).is_feasible(layout).item() is verdict


def hexagonal(radius, turn=0.0, step=0.5):
    """The points of the lattice through the origin that lie within `radius`."""
    first, second = np.mgrid[-80:81, -80:81].reshape(2, -1)
    points = step * (first + second * np.exp(1j * np.pi / 3)) * np.exp(1j * turn)
    points = points[abs(points) <= radius + 1e-12]
    return np.column_stack([points.real, points.imag])


def regular_polygon(corners, radius, turn=0.0):
    angles = turn + np.arange(corners) * (2 * np.pi / corners)
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize("radius", [3.5, 8.3])
def test_a_disc_holds_its_hexagonal_lattice(radius):
    count = len(hexagonal(radius))
    layout = start_layout(count, Disc(2 * radius)).numpy()
    assert layout.shape == (count, 2)
    assert pdist(layout).min() >= 0.5 - 1e-9
    assert np.linalg.norm(layout, axis=1).max() <= radius + 1e-9


@pytest.mark.parametrize(
    ("count", "corners"),
    [
        (1 + 3 * 17 * 18, regular_polygon(6, 17 * 0.5, 0.3) + 2),  # 17 rings, without any slack
        (1000, [[0, 0], [300, 0], [300, 0.1], [0.1, 0.1], [0.1, 300], [0, 300]]),
    ],
    ids=["hexagon", "thin"],
)
def test_a_polygon_is_filled(count, corners):
    layout = start_layout(count, Polygon(corners)).numpy()
    assert layout.shape == (count, 2)
    assert pdist(layout).min() >= 0.5 - 1e-9
    assert shapely.distance(shapely.Polygon(corners), shapely.points(layout)).max() <= 1e-9


def test_the_hexagonal_lattice_among_finer_ports_is_found():
    count, ports = len(hexagonal(5)), hexagonal(5, step=0.25)
    layout = start_layout(count, Ports(ports)).numpy()
    assert layout.shape == (count, 2)
    assert pdist(layout).min() >= 0.5 - 1e-9
    assert cdist(layout, ports).min(1).max() == 0


@pytest.mark.parametrize(
    ("count", "region"),
    [
        (200, Disc(7)),
        (1024, Disc(16.4)),
        (1024, Polygon(regular_polygon(256, 8.2))),
        (1024, Ports(np.mgrid[0:15:100j, 0:15:100j].reshape(2, -1).T)),
        (1024, Panel(14.6, 14.6)),
        (25, Panel(1.9, 1.9)),
    ],
)
def test_a_region_that_is_just_too_small_is_refused_in_seconds(count, region):
    began = time.thread_time()
    with pytest.raises(InputError, match="no room"):
        start_layout(count, region)
    assert time.thread_time() - began < 10  # with room for a busy machine


@pytest.mark.parametrize("region", [Panel(1e6, 1e6), Panel(1e6, 0), Disc(1e6)], ids=repr)
def test_the_spacing_holds_at_the_rim_of_the_largest_regions(region, rng):
    rim = region.clip(torch.tensor([6e5, 8e5], dtype=torch.float64))
    layouts = project(rim + torch.from_numpy(rng.normal(0, 0.4, (50, 5, 2))), region)
    assert min(pdist(each).min() for each in layouts.numpy()) >= 0.5 - 1e-9
    assert region.contains(layouts, 1e-9).all()
    assert (layouts - rim).norm(dim=2).max() < 3
