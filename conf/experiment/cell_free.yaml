# @package _global_
defaults:
  - override /problem: cell_free

schemes:
  Proposed: {solver: unfolded_search}
  Gradient ascent: {solver: adam}
  Alternating: {solver: alternating}
  Random layout: {solver: random}
  Fixed arrays: {solver: upa}
reference: Gradient ascent
channels: {count: 32}
sweep: {key: problem.snr_db, values: [-5, 0, 5, 10, 15]}
plot: {xlabel: SNR of each access point (dB)}
