_target_: unfold.systems.FullDuplex  # its docstring explains the keys
antennas: 4
rx_antennas: 4
users: 2
clutter: 2
side: 2.0
min_distance: 0.5
separation: 5.0
least_rate: 2.5
echo_db: -10.0
clutter_db: 0.0
leakage_db: 30.0
independent_clutter: false
snr_db: 10.0
paths: 6
near_far: 2.0
path_loss_exponent: 2.8
delay_spread_s: 1.0e-7
