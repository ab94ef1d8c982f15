_target_: unfold.systems.MuMimo  # its docstring explains the keys
antennas: 8
users: 3
user_antennas: 2
streams: 2
side: 3.0
user_side: 1.5
min_distance: 0.5
snr_db: 10.0
paths: 6
near_far: 2.0
path_loss_exponent: 2.8
delay_spread_s: 1.0e-7
