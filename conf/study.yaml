# What both commands share: where antennas may stand, the channels, and what a solver knows of them.
problem:
  shape: null  # disc, of diameter side; or a polygon's corners [[x,z],...]
  ports: null  # [nx,nz] for a grid, the points [[x,z],...], a file of them, or {file:...,unit:mm,columns:[x,z]}
  reach: null  # how far an antenna may move from its start, in wavelengths

channels:
  file: null  # .npz, .mat, .csv or a simulator's output; without one, channels are drawn as below
  normalize: null  # scale each link to unit power; by default a list of paths, and no array file
  format:  # what the file does not say about itself
    columns: null  # {power:gain_db,...}, or the columns in their order
    units: null  # {phase:rad,power:linear,delay:ns,...}
    angle_unit: null  # deg or rad
    elevation: false
    axes: null  # channels_first or channels_last
    users_from: null  # 0 or 1
    users: null  # make each run of this many links one channel
    arrival: null  # physical or paper
    phases: file  # or delay, file+delay, random
    carrier_hz: null
    seed: 0
    rx_panel: xz
    tx_panel: xz
    tool: null  # qd, winprop, nyusim, quadriga, raymobtime or deepmimo
    phase_lag: null  # true if a gain is exp(-j phase) times its size
    tx_power_dbm: null  # is subtracted from a file's received powers
    nodes: null  # the links to read from Q-D's JSON, such as {tx:0,rx:[1,2]}
  angles: null  # one plane wave for each user: degrees from the x axis, or [zenith,azimuth]
  model: geometric  # or bessel
  count: 500
  paths: 10
  seed: 0
  rician_factor: 1.0
  angular_spread: 1.0  # as a share of [0, pi)
  full_gains: false  # a full Sigma instead of a diagonal one
  own_paths: false  # each user has paths of its own
  delay_spread_s: null  # draw delays with this mean
  distance: null  # draw the sources' distances from [near,far] wavelengths
  near_field: false
  rx: &element
    pattern: isotropic  # or cosine, or tr38901
    bearing_deg: 0.0
    downtilt_deg: 0.0
    exponent: 1.0  # of the cosine
  tx: *element

group:
  size: null  # this many channels in a row share a layout, or all; by default a file's groups
  aim: mean  # or worst, or a quantile

csi:
  kind: instantaneous  # or statistical, rician, or pilots
  file: null  # the estimates that the solver sees
  angle_error_deg: 0.0
  gain_error: 0.0
  robust: false
  samples: 128
  seed: 0
  moves: 8  # layouts at which pilots are measured
  pilot_snr_db: 10.0  # for a link of gain 1
  estimator: unfolded  # or nomp, omp, gp
  checkpoint: null  # a trained estimator, in place of the shipped one
  beams: channel  # the true one; or estimate, or fresh pilots at the final layout
  phase_error_deg: 0.0  # between moves
  position_error: 0.0  # of the measured positions, in wavelengths
  move_share: 0.0  # of the coherence time, for each move
  pilot_share: 0.0  # of it, for the pilots at each layout

band:
  subcarriers: 1
  bandwidth_hz: null
  carrier_hz: null  # adds beam squint
