"""Trace three access points in Sionna's Munich scene. Needs `pip install ".[sionna]"`.

python examples/trace_cells.py cells.npz
"""

import sys

import numpy as np
from sionna import rt
from trace_city import BASE_STATION, city, trace

import unfold

FURTHER_POINTS = [(100.0, 50.0, 12.0), (60.0, 120.0, 12.0)]
USERS, DROPS, STRONGEST_PATHS = 4, 24, 8


def main(path: str) -> None:
    scene = city()
    for index, position in enumerate(FURTHER_POINTS):
        scene.add(rt.Transmitter(f"point{index}", position=list(position)))
    links = unfold.from_sionna(trace(scene), normalize=False)
    points = len([BASE_STATION, *FURTHER_POINTS])
    # Sionna's transmitter runs fastest, and cell_free wants each access point's users in a row.
    numbers = np.arange(len(links)).reshape(-1, points)
    served = numbers[~links.empty_links().numpy().reshape(-1, points).all(1)][: DROPS * USERS]
    links = links[served.reshape(DROPS, USERS, points).transpose(0, 2, 1).ravel()]
    kept = links.gains.abs().topk(STRONGEST_PATHS).indices
    gains = links.gains.gather(1, kept).reshape(DROPS, -1)
    directions = links.tx_directions.gather(1, kept[..., None].expand(-1, -1, 2))
    owner = np.tile(np.arange(points * USERS).repeat(STRONGEST_PATHS), (DROPS, 1))
    directions = directions.reshape(DROPS, -1, 2)
    unfold.save_channels(
        path, unfold.Channels.from_directions(None, directions, gains, path_user=owner)
    )


if __name__ == "__main__":
    main(sys.argv[1])
