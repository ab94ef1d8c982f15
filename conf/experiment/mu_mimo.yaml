# @package _global_
defaults:
  - override /problem: mu_mimo

schemes:
  Proposed: {solver: unfolded_search}
  Gradient ascent: {solver: adam}
  Alternating: {solver: alternating}
  Base station moves: {solver: unfolded_search, hold: [user*]}
  Users move: {solver: unfolded_search, hold: [bs]}
  Fixed arrays: {solver: fpa}
reference: Gradient ascent
channels: {count: 16}
sweep: {key: problem.snr_db, values: [0, 5, 10, 15, 20]}
plot: {xlabel: SNR (dB)}
