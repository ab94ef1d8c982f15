_target_: unfold.Capacity
num_rx: 6
num_tx: 6
side: 2.0  # wavelengths; [width, height] for a rectangle, [width, 0] for a line
min_distance: 0.5
snr_db: 15.0
fixed: null  # rx or tx: that side is a half-wavelength line and does not move
