# @package _global_
defaults:
  - override /problem: noma

# With an antenna for each user SDMA wins by far, so NOMA is for more users than antennas.
problem: {antennas: 2, users: 3}
schemes:
  NOMA: {solver: unfolded_search}
  SDMA: {solver: unfolded_search, problem: {access: sdma}}
  OMA: {solver: unfolded_search, problem: {access: oma}}
  NOMA, fixed array: {solver: fpa}
  SDMA, fixed array: {solver: fpa, problem: {access: sdma}}
reference: SDMA
channels: {count: 32}
sweep: {key: problem.least_rate, values: [0.25, 0.5, 0.75, 1, 1.25]}
plot: {xlabel: least rate of each user (bit/s/Hz)}
