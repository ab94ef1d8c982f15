_target_: unfold.systems.Rotatable  # its docstring explains the keys
paths: 4
antennas: 6
users: 4
side: 2.5
min_distance: 0.5
turn_deg: 45.0
exponent: 4.0
movable: true
snr_db: 10.0
near_far: 2.0
path_loss_exponent: 2.8
delay_spread_s: 1.0e-7
