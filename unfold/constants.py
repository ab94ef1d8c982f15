"""Floors and tolerances that the PyTorch definitions and the kernels must agree on."""

FEASIBILITY_TOLERANCE = 1e-9
# Construction allows less than the promise, so rounding cannot carry a layout across it.
CONSTRUCTION_TOLERANCE = 1e-10
# Floors what is divided by or rooted, so that unused candidates put no NaN in a gradient.
TINY = 1e-30
# As a share of the minimum distance: closer antennas have no clear direction to part in.
COINCIDENT = 1e-3

# A variable within this share of its unit from a bound counts as lying on it.
AT_BOUND = 1e-3
SMALLEST_SQUARE = 1e-30  # of a vector that still has a direction
# A gradient whose largest entry lies outside this range is scaled, so that float32 can square it.
GRADIENT_RANGE = (1e-8, 1e8)
POWER_FLOOR = 1e-30
SMALLEST_ROOT = 1e-12  # floors what a spherical wave's phase takes the root of
# In (rad / wavelength)^2. Paths closer together than this have no shape worth knowing.
SPREAD_FLOOR = 1e-3
# Bounds on the ridge, relative to the mean eigenvalue, that keep float32 well conditioned.
RIDGE_RANGE = (1e-5, 1e2)
PLACEMENT_RIDGE_RANGE = (10 * RIDGE_RANGE[0], RIDGE_RANGE[1])
EIGENVALUE_FLOOR, TRACE_FLOOR, NORM_FLOOR = 1e-100, 1e-12, 1e-200
# Added to H^H H, relative to its trace: a singular channel then takes very long, but not for ever.
SINGULAR_RIDGE = 1e-24

# Resources are updated until the objective changes by less than this share, or this often.
SETTLED, SETTLING_ROUNDS = 1e-9, 500
CONSTRAINT_TOLERANCE = 1e-6

# A step aims this far inside a constraint, and is corrected by no more than that, in wavelengths.
CONSTRAINT_MARGIN, LONGEST_CORRECTION = 0.004, 0.3
SMALLEST_GAIN = 1e-9  # floors what the first try of a correction has gained, which is divided by
# Members within this share of a group's spread from its quantile still pull at the layout.
QUANTILE_SOFTNESS, SMALLEST_WIDTH = 0.15, 1e-12
# Placement works in float32, where a point on the rim of a reach may seem this far outside.
REACH_SLACK = 1e-5

# Of the projection on a track's step: how often its tensions are updated, and their limit.
TENSION_ROUNDS, LARGEST_TENSION = 12, 1e6

# The learned `smoothing` and `blend` where no layer gives any, as when a result is scored.
NEUTRAL_TUNING = (1.0, 0.5)

CANDIDATES = 1021  # points that jumps draw from: a prime, so that no stride repeats early
