_target_: unfold.systems.Ris  # its docstring explains the keys
antennas: 4
users: 3
elements: 32
side: 3.0
min_distance: 0.5
surface_side: 0.0
direct_db: -8.0
reflected_db: -23.0
snr_db: 10.0
paths: 6
near_far: 2.0
path_loss_exponent: 2.8
delay_spread_s: 1.0e-7
bits: null
direct_only: false
