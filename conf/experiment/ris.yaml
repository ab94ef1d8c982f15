# @package _global_
defaults:
  - override /problem: ris

schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Fixed array: {solver: upa}  # with optimised phases
  Fixed phases: {solver: unfolded_search, hold: {phases: 1}}
  No surface: {solver: unfolded_search, problem: {direct_only: true}}
reference: Alternating
channels: {count: 32}
sweep: {key: problem.snr_db, values: [0, 5, 10, 15, 20]}
plot: {xlabel: SNR (dB)}
