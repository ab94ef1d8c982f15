# @package _global_
defaults:
  - override /problem: sixdma

schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Turning only: {solver: unfolded_search, hold: [centres]}
  Moving only: {solver: unfolded_search, hold: [normals]}
  Fixed sectors: {solver: unfolded_search, hold: [centres, normals]}
  Fixed, wide elements:
    {solver: unfolded_search, hold: [centres, normals], problem: {exponent: 0}}
reference: Alternating
channels: {count: 16}
sweep: {key: problem.snr_db, values: [0, 5, 10, 15, 20]}
plot: {xlabel: SNR (dB)}
