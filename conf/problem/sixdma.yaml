_target_: unfold.systems.SixDMA  # its docstring explains the keys
paths: 3
surfaces: 4
antennas: 2
users: 4
side: 5.0
min_distance: 1.3  # between centres, unless the surfaces' size needs more
exponent: 4.0
snr_db: 10.0
near_far: 2.0
path_loss_exponent: 2.8
delay_spread_s: 1.0e-7
