_target_: unfold.systems.Drone  # its docstring explains the keys
antennas: 4
users: 3
slots: 20
duration_s: 40.0
speed_m_per_s: 20.0
height_m: 100.0
field_m: 500.0
antenna_step: 0.5
side: 3.0
min_distance: 0.5
budget_w: 0.1
noise_dbm: -80.0
gain_at_1m_db: -40.0
