# @package _global_
defaults:
  - override /problem: coupling

schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Half a wavelength apart: {solver: unfolded_search, problem: {min_distance: 0.5}}
  Fixed arrays: {solver: fpa}
  Fixed, dense arrays: {solver: unfolded_search, hold: [rx, tx], problem: {side: 0.2}}
reference: Half a wavelength apart
channels: {count: 16}
sweep: {key: problem.snr_db, values: [0, 5, 10, 15, 20]}
plot: {xlabel: SNR (dB)}
