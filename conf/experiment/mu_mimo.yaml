# @package _global_
defaults:
  - override /problem: mu_mimo

schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Base station moves: {solver: unfolded_search, hold: [user0, user1, user2]}
  Users move: {solver: unfolded_search, hold: [bs]}
  Fixed arrays: {solver: fpa}  # lines, which beat the compact grids of upa here
reference: Alternating
channels: {count: 16}
sweep: {key: problem.snr_db, values: [0, 5, 10, 15, 20]}
plot: {xlabel: SNR (dB)}
