# @package _global_
defaults:
  - override /problem: pinching

schemes:
  Proposed: {solver: unfolded_search}
  Alternating: {solver: alternating}
  Above the users: {solver: unfolded_search, problem: {layout: above_users}}
  Conventional array: {solver: unfolded_search, problem: {layout: conventional}}
reference: Above the users
channels: {count: 32}
sweep: {key: problem.snr_db, values: [80, 85, 90, 95, 100]}
plot: {xlabel: transmit power over noise (dB)}
