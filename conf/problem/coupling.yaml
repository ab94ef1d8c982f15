_target_: unfold.systems.Coupling  # its docstring explains the keys
antennas: 4
rx_antennas: 4
side: 1.5
min_distance: 0.2
loss: 0.03
snr_db: 10.0
paths: 6
near_far: 2.0
path_loss_exponent: 2.8
delay_spread_s: 1.0e-7
