_target_: unfold.Sensing
num_rx: 8  # movable antennas
num_tx: 1  # targets, which do not change the bound
side: 3.0  # wavelengths; [width, height] for a rectangle, [width, 0] for a line
min_distance: 0.5
snr_db: 15.0
