"""Our baselines beside the means of Ma, Zhu and Zhang, DOI 10.1109/TWC.2023.3307696."""

import numpy as np
from timing import print_table

import unfold

# Antennas, paths, SNR, side; then their sca, fpa and selection, in bit/s/Hz.
ROWS = [
    ((4, 5, 25, 3), (29.28, 22.65, 24.14)),
    ((4, 6, 15, 3), (17.83, 13.69, 14.64)),
    ((4, 5, 5, 4), (8.49, 6.39, 6.88)),
    ((6, 5, 5, 4), (11.16, 9.03, 9.35)),
    ((4, 5, -15, 3), (1.123, 0.470, 0.702)),
]

if __name__ == "__main__":
    table = []
    for (antennas, paths, snr_db, side), (sca, fpa, selection) in ROWS:
        problem = unfold.Capacity(antennas, antennas, side, snr_db=snr_db)
        channels = unfold.sample_channels(40_000, paths, seed=2026)
        fixed = unfold.solve(problem, channels, "fpa").metric.numpy()
        cells = [f"{antennas}x{antennas}, {paths} paths, {snr_db} dB, side {side}"]
        for solver, count, theirs in (
            (unfold.FixedArray(), 40_000, fpa),
            (unfold.SCA(), 3000, sca),
            (unfold.Selection(), 3000 if antennas == 4 else 300, selection),
            (unfold.Selection(spare=1), 3000, selection),
        ):
            # The fixed array, known on all channels, is a control variate for the slower solvers.
            line = np.polyfit(fixed[:count], solver.solve(problem, channels[:count]).metric, 1)
            ours = np.polyval(line, fixed.mean())
            cells.append(f"{ours:.4g} / {theirs} ({ours / theirs - 1:+.1%})")
        table.append(cells)
    print_table(["Ours / theirs", "fpa", "sca", "selection", "selection, 1 spare"], table)
