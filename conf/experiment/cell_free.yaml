# @package _global_
defaults:
  - override /problem: cell_free

schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Particle swarm: {solver: pso}
  Random layout: {solver: random}
  Fixed arrays: {solver: upa}
reference: Alternating
channels: {count: 32}
sweep: {key: problem.snr_db, values: [-5, 0, 5, 10, 15]}
plot: {xlabel: SNR of each access point (dB)}
