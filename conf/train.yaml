defaults:
  - hydra_settings
  - study
  - problem: capacity
  - _self_

network: solver  # or estimator, which finds paths from pilots
seed: 0
out: null  # runs/<date and time>; an unfinished run there is resumed
overwrite: false
checkpoint: null  # go on from this model, whose shape replaces `model`; for a system, general
upgrade: false  # bring a general model of format 3 to today's architecture first
backend: auto

model:
  layers: 4
  steps: 6
  hidden: 24
  refiner_layers: 2  # after each further placement, or a warm start
  placements: 4  # 0 gives the pure unfolded penalty method
  points: 0  # above 0: steps with reflexes, and jumps among this many points, as for a system

trainer:
  max_steps: 300
  learning_rate: 0.025
  noise: 0.15
  validate_every: 100
  validation_channels: 512
  progress_bar: true
  accelerator: cpu  # or cuda, or auto
  devices: 1  # more train by DDP
  num_nodes: 1
  method: evolution  # or backprop
  parts: all  # or sieve, which changes no result on a system without decisions

channels:
  count: null  # a fixed set of this many, from channels.seed; by default fresh ones in every step
  paths: null  # data.given_paths

data:
  given_scenarios: 2  # per step, with the sizes under `problem`
  varied_scenarios: 6  # per step, drawn from the ranges below
  channels: 256  # per scenario
  refiner_channels: 32  # how many of those also train the search's rounds; 0 for none
  given_paths: 10
  antennas: [2, 16]
  users: [2, 8]
  side: [1.0, 8.0]
  paths: [3, 25]
  snr_db: null  # [-15, 30] for capacity, else [0, 30]; of an estimator's pilots [-5, 40]
  moves: [2, 16]  # of an estimator
  held_out: 0.2  # the share of channels.file that is kept for validation
