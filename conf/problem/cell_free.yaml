_target_: unfold.systems.CellFree  # its docstring explains the keys
snr_db: 5.0
near_far: 4.0
access_points: 3
antennas: 2
users: 4
side: 2.0
min_distance: 0.5
joint: true
other_cell_db: -8.0
paths: 6
path_loss_exponent: 2.8
delay_spread_s: 1.0e-7
