# @package _global_
defaults:
  - override /problem: swipt

problem: {budget_w: 100}  # so that a fixed array can meet the highest floor too
schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Random layout: {solver: random}
  Fixed array: {solver: upa}  # the grid needs less power than the line
reference: Alternating
channels: {count: 16}
sweep: {key: problem.sinr_db, values: [0, 5, 10, 15, 20]}
plot: {xlabel: SINR of each user (dB)}
