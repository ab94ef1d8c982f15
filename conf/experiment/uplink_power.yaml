# @package _global_
defaults:
  - override /problem: uplink_power

schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  # 5 x 5 x 5 points, half a wavelength apart. They are no local optimum, hence a warning.
  Discrete positions: {solver: alternating, box_points: 125, refinements: 0}
  Random positions: {solver: random}
  Fixed antennas: {solver: upa}
reference: Alternating
channels: {count: 64}
sweep: {key: problem.users, values: [2, 3, 4, 5, 6, 7]}  # the rate only shifts all curves alike
plot: {xlabel: users}
