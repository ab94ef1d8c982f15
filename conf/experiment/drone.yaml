# @package _global_
defaults:
  - override /problem: drone

schemes:
  Proposed: {solver: unfolded}
  Fixed array: {solver: unfolded, hold: [bs]}  # spread over the panel, on an optimised path
  Straight flight: {solver: unfolded, hold: [path]}
  Straight, fixed array: {solver: unfolded, hold: [path, bs]}
reference: Fixed array
channels: {count: 8}
sweep: {key: problem.budget_w, values: [0.01, 0.03, 0.1, 0.3, 1]}
plot: {xlabel: transmit power (W), xscale: log, ylabel: mean sum rate (bit/s/Hz)}
