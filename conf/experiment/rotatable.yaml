# @package _global_
defaults:
  - override /problem: rotatable

# A fixed array is spread over the panel, which is stronger than a compact one, and radiates less.
schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Turning only: {solver: unfolded_search, hold: [bs]}
  Moving only: {solver: unfolded_search, hold: [boresight]}
  Fixed array: {solver: unfolded_search, hold: [bs, boresight]}
  Fixed, wide elements: {solver: unfolded_search, hold: [bs, boresight], problem: {exponent: 0}}
reference: Alternating
channels: {count: 32}
sweep: {key: problem.snr_db, values: [0, 5, 10, 15, 20]}
plot: {xlabel: SNR (dB)}
