# @package _global_
defaults:
  - override /problem: full_duplex

problem: {independent_clutter: true}  # so that no scheme gains by knowing the reflectors' phases
schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Transmitter moves: {solver: unfolded_search, hold: [rx]}
  Receiver moves: {solver: unfolded_search, hold: [tx]}
  Random layout: {solver: random}
  Fixed arrays: {solver: fpa}  # lines, which beat the compact grids of upa here
reference: Alternating
channels: {count: 16}
sweep: {key: problem.least_rate, values: [0.5, 1, 1.5, 2, 2.5]}
plot: {xlabel: rate of each user (bit/s/Hz)}
