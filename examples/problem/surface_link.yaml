_target_: surface_link.SurfaceLink
antennas: 4
elements: 16
snr_db: -10.0
