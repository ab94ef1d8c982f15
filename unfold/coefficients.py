"""What both backends need to know about the schedule. A checkpoint's meaning depends on it."""

from typing import NamedTuple


class Coefficient(NamedTuple):
    """A learned number that steers one layer on one side: low + (high - low) sigmoid(raw)."""

    low: float
    high: float
    first: float  # the hand-set value in the first layer
    last: float  # and in the last


# docs/method.md has the equations in which these appear.
COEFFICIENTS = {
    "step": Coefficient(0.0, 2.0, 0.15, 0.06),
    "taper": Coefficient(0.0, 2.0, 0.95, 0.7),
    "momentum": Coefficient(-0.5, 1.5, 0.7, 0.5),
    "lookback": Coefficient(-1.0, 1.0, 0.0, 0.0),
    "whitening": Coefficient(0.0, 1.0, 0.5, 0.5),
    "equalisation": Coefficient(0.0, 1.0, 0.3, 0.3),
    "rho": Coefficient(0.0, 100.0, 0.05, 0.5),
    "repulsion": Coefficient(0.0, 3.0, 1.0, 1.0),
    "expansion": Coefficient(-0.5, 0.5, 0.0, 0.0),
    "smoothing": Coefficient(0.0, 100.0, 1.0, 1.0),
    "blend": Coefficient(0.0, 1.0, 0.5, 0.5),
}

# Keeps the normalised step finite where the gradient vanishes.
GRADIENT_FLOOR = 1e-30

# A channel's log SNR, path entropy and log angular spread are shifted and scaled to about [-1, 1].
FEATURE_CENTRES, FEATURE_SCALES, FEATURE_LIMIT = (2.5, 1.4, 2.3), (0.4, 2.0, 0.8), 3.0
# Lets the base schedule and the network that adapts it share one learning rate.
ADAPTATION_SCALE = 0.2

# The network that scores a point has one hidden layer. Each of its units has a weight for each of
# the point's features, for 1 and the sweep's progress, and one towards the output.
POLICY_UNITS, POINT_FEATURES = 8, 6
UNIT_WEIGHTS = POINT_FEATURES + 3


def _unit_weight(unit: int, index: int) -> Coefficient:
    if index == UNIT_WEIGHTS - 1:
        return Coefficient(-1.0, 1.0, 0.0, 0.0)
    # Scattered, so that the units differ, and the same on every machine.
    value = 2.4 * ((unit * UNIT_WEIGHTS + index + 1) ** 2 * 0.6180339887498949 % 1) - 1.2
    return Coefficient(-3.0, 3.0, value, value)


# One row of these steers one placement layer. The first row builds a layout; later ones mend it.
PLACEMENT = {
    "ridge": Coefficient(0.0, 30.0, 1.0, 1.0),
    "memory": Coefficient(0.0, 1.0, 0.1, 0.9),
    "prior": Coefficient(0.0, 3.0, 1.0, 1.0),
    "evenness": Coefficient(0.0, 1.0, 0.5, 0.5),
    "clearance": Coefficient(0.0, 1.2, 0.85, 0.85),
} | {
    f"unit {unit} weight {index}": _unit_weight(unit, index)
    for unit in range(POLICY_UNITS)
    for index in range(UNIT_WEIGHTS)
}
RIDGE, MEMORY, PRIOR, EVENNESS, CLEARANCE, FIRST_WEIGHT = range(6)
# A normalised gain is at least -LOWEST_GAIN, and a point that is not allowed scores far below that.
LOWEST_GAIN, FORBIDDEN = 8.0, 1000.0
MENDED_ANTENNAS = 16  # in one placement layer
BY_CAPACITY, BY_MSE, BY_OBJECTIVE, BY_FIRST_USER = range(4)

# The columns of a plan, which has a row for each stage: a placement layer with the policy's row
# ROW (none if negative), then the layers of SCHEDULE (0, or 1 for the refiner's). Before that, the
# best SURVIVORS of each POPULATION starts replace the others, and an antenna is put anywhere with
# the probability u KICK, for a uniform u. NOISE disturbs the points' scores. POLISH shortens steps.
SCHEDULE, ROW, KICK, NOISE, SURVIVORS, POLISH = range(6)
POPULATION = 8
LATTICE_STRIDE = 5  # start k chooses, in stage s, from lattice s + k LATTICE_STRIDE
