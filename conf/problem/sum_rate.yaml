_target_: unfold.SumRate
num_rx: 4  # users
num_tx: 6  # movable antennas
side: 3.0  # wavelengths; [width, height] for a rectangle, [width, 0] for a line
min_distance: 0.5
snr_db: 15.0
user_spacing: 0.5
weights: null  # one for each user; by default 1
