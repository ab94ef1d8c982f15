defaults:
  - hydra_settings
  - study
  - problem: capacity
  - _self_
  - experiment: null

solvers: [classical, unfolded, fpa]  # also unfolded_search, upa and docs/solvers.md
schemes: {}  # in place of solvers: {Label:{solver:upa,hold:{name:value},problem:{field:value}},...}
reference: null  # the solver or scheme that gains are over; by default classical
checkpoint: null  # the shipped model for the problem; or shallow, general, untrained, or a file
placement: true  # false gives the pure unfolded penalty method
finish: null  # the finishing layer of the unfolded solvers; on for a system, off for a problem
backend: auto  # compiled on a CPU, if the objective allows; or compiled, or torch
device: cpu  # or cuda, or auto
effort: 1.0  # of unfolded_search
seed: 0  # of unfolded_search, pso, adam, random, relax_round, selection and gibbs
start: null  # a solution file from which classical, alternating and the unfolded solvers start

hold: []  # variables, or sides, that stay at their start
out: null  # results/<date and time>
overwrite: false
mat: false  # also write the solutions for MATLAB
figures: true
regions: false  # count each antenna's disconnected feasible regions
progress_bar: true
redraw: null  # a results folder: only draw its figures again
inspect: false  # only describe and draw the channels

sweep:
  key: null  # such as problem.side, problem.snr_db, channels.paths, or antennas
  values: []
  convergence: false  # also trace the iterations at each value

plot:  # x is the swept setting, and y the metric
  xlabel: null
  ylabel: null
  xscale: null  # linear or log
  yscale: null

pilots:
  file: null  # recorded pilots, in place of channels; the layouts are for their estimate
  unit: null  # of its positions: wavelengths, or m, cm or mm with channels.format.carrier_hz

track:
  steps: null  # this many channels in a row are a sequence, to be followed within problem.reach
  travel: 0.1  # wavelengths that a user moves between drawn steps

classical:
  rho: null  # the problem's own, which is the paper's 5 for the paper's problems
  rho_growth: 1.2
  tolerance: 1.0e-3
  max_iterations: 100

selection:
  spare: null  # further antennas on the line; by default as many as are selected
  budget: 1000000  # subsets; beyond it a swap search runs
  restarts: 2

sca:
  tolerance: 1.0e-3
  step_tolerance: 1.0e-4
  max_iterations: 200

pso:
  particles: 40
  iterations: 150
  first_inertia: 0.9
  last_inertia: 0.4
  attraction: 1.5
  max_speed: 0.4
  penalty: 2.0

adam:
  starts: 8
  steps: 300
  rate: 0.06

mdd:
  tolerance: 1.0e-3
  max_iterations: 200

flexible:
  refinements: 12

exhaustive:
  budget: 1000000  # combinations of ports and decisions; one with a rest to optimise counts 500
  interchangeable: false  # true tries each subset of a system's ports in one order only

greedy:
  passes: 1  # over a system's decisions and ports

relax_round:
  starts: 8
  steps: 300
  rate: 0.06
  roundings: 32

gibbs:
  rounds: 10
  temperature: 0.3

alternating:
  pitch: 0.1  # of an array's grid, in wavelengths
  refinements: 3  # finer grids about the best points
  box_points: 4096  # in the grid of Points
  budget: 1000000  # the most points of one grid
  strict: false  # true fixes the beams, and keeps every constraint, while an antenna searches
  tolerance: 1.0e-3
  max_iterations: 100
