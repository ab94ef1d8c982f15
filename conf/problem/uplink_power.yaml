_target_: unfold.systems.UplinkPower  # its docstring explains the keys
antennas: 8
users: 6
side: 2.0
rate: 3.0
paths: 6
near_far: 2.0
path_loss_exponent: 2.8
delay_spread_s: 1.0e-7
