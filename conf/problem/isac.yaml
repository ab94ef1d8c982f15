_target_: unfold.ISAC
num_rx: 4  # users
num_tx: 6  # movable antennas
side: 3.0  # wavelengths; [width, height] for a rectangle, [width, 0] for a line
min_distance: 0.5
snr_db: 15.0
user_spacing: 0.5
alpha: null  # users / SNR
max_crb_db: -42.0
