_target_: unfold.Secrecy
num_rx: 4  # the user, then the eavesdroppers
num_tx: 4  # movable antennas
side: 3.0  # wavelengths; [width, height] for a rectangle, [width, 0] for a line
min_distance: 0.5
snr_db: 15.0
user_spacing: 0.5
