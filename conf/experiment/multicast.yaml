# @package _global_
defaults:
  - override /problem: multicast

schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Random layout: {solver: random}
  Fixed array: {solver: fpa}  # a line, which beats the compact grid of upa here
reference: Alternating
channels: {count: 16}
sweep: {key: problem.budget_w, values: [0.03, 0.1, 0.3, 1, 3]}
plot: {xlabel: transmit power (W), xscale: log}
