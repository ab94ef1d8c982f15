_target_: unfold.systems.Pinching  # its docstring explains the keys
waveguides: 2
antennas: 4
users: 2
length_m: 20.0
width_m: 8.0
height_m: 3.0
carrier_ghz: 28.0
index: 1.4
loss_db_per_m: 0.08
min_distance: 0.5
snr_db: 90.0
sites: null
uplink: false
layout: movable  # or the baselines conventional and above_users
