_target_: unfold.systems.Noma  # its docstring explains the keys
users: 3
least_rate: 1.0
antennas: 4
side: 3.0
min_distance: 0.5
budget_w: 1.0
noise_dbm: -80.0
near_m: 20.0
far_m: 100.0
gain_at_1m_db: -40.0
path_loss_exponent: 2.8
paths: 6
delay_spread_s: 1.0e-7
access: noma  # or the baselines sdma and oma
