"""The learned coefficients, their ranges and hand-set values, and the constants beside them.

Both backends read this file, and a checkpoint's meaning depends on it. docs/method.md has the
equations in which the coefficients appear.
"""

from enum import IntEnum
from typing import NamedTuple


class Coefficient(NamedTuple):
    """A learned number of one layer and one variable: low + (high - low) sigmoid(raw)."""

    low: float
    high: float
    first: float  # the hand-set value in the first layer
    last: float  # and in the last


Coefficients = dict[str, Coefficient]

FIRST, REFINER, POLICY, REFLEXES = range(4)  # the order of a network's schedules

# One row of these sets the steps of one variable in one penalty layer.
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
# A refiner starts near an optimum, and so with shorter steps.
REFINER_COEFFICIENTS = COEFFICIENTS | {"step": Coefficient(0.0, 2.0, 0.4 * 0.15, 0.4 * 0.06)}
# A stage that polishes multiplies `step` and `smoothing` by a + b u^2, for a uniform u.
POLISHED_STEP, POLISHED_SMOOTHING = (0.04, 0.6), (0.3, 2.0)

# Keeps the normalised step finite where the gradient vanishes.
GRADIENT_FLOOR = 1e-30

# A channel's log SNR, path entropy and log angular spread are shifted and scaled to about [-1, 1].
FEATURE_CENTRES, FEATURE_SCALES, FEATURE_LIMIT = (2.5, 1.4, 2.3), (0.4, 2.0, 0.8), 3.0
# Lets the base schedule and the network that adapts it share one learning rate.
ADAPTATION_SCALE = 0.2

# The network that scores a point has one hidden layer. Each of its units has a weight for each of
# the point's features, for 1 and the visit's progress, and one towards the output.
POLICY_UNITS, POINT_FEATURES = 8, 6
BIAS, BY_PROGRESS, OUTWARD, UNIT_WEIGHTS = range(POINT_FEATURES, POINT_FEATURES + 4)


def _inward(number: int) -> Coefficient:
    """A weight into a hidden unit.

    Scattered, so that the units differ, and alike on every machine.
    """
    value = 2.4 * ((number + 1) ** 2 * 0.6180339887498949 % 1) - 1.2
    return Coefficient(-3.0, 3.0, value, value)


def _outward(value: float = 0.0) -> Coefficient:
    return Coefficient(-1.0, 1.0, value, value)


def _unit_weight(unit: int, index: int) -> Coefficient:
    return _outward() if index == UNIT_WEIGHTS - 1 else _inward(unit * UNIT_WEIGHTS + index)


def _set_to(table: Coefficients, values: dict[str, tuple[float, float]]) -> Coefficients:
    return table | {name: Coefficient(*table[name][:2], *ends) for name, ends in values.items()}


# One row of these sets one placement layer. The first row builds a layout; later ones mend it.
PLACEMENT = {
    "ridge": Coefficient(0.0, 30.0, 1.0, 1.0),  # a factor on the e of (H^H H + e I)^-1
    "memory": Coefficient(0.0, 1.0, 0.1, 0.9),  # how much an antenna counts that is yet to move
    "prior": Coefficient(0.0, 3.0, 1.0, 1.0),  # and how much the mean row counts in its place
    "evenness": Coefficient(0.0, 1.0, 0.5, 0.5),  # from the users' summed to their log errors
    "clearance": Coefficient(0.0, 1.2, 0.85, 0.85),  # the least gap to an antenna, as a share of D
} | {
    f"unit {unit} weight {index}": _unit_weight(unit, index)
    for unit in range(POLICY_UNITS)
    for index in range(UNIT_WEIGHTS)
}
RIDGE, MEMORY, PRIOR, EVENNESS, CLEARANCE, FIRST_WEIGHT = range(6)
FIRST_BY_CONTEXT = len(PLACEMENT)  # a network for systems has further weights from here on
# A normalised gain is at least -LOWEST_GAIN, and a point that is not allowed scores far below that.
LOWEST_GAIN, FORBIDDEN = 8.0, 1000.0
MOST_CROWDED, OUT_OF_REACH = 100.0, 200.0  # how much a point is barred
DEEPEST = 0.5  # in wavelengths: farther from the edge, all points count alike
MENDED_ANTENNAS = 16  # in one placement layer
# The fall of the objective that a step of this many units promises is a point's cue, up to a limit.
CUE_STEP, LARGEST_CUE = 0.15, 6.0
# Beyond this extent, in wavelengths, `expansion` moves no antenna farther than it does there.
LARGEST_EXPANDED = 8.0


class Context(IntEnum):
    """What the policy of a network for systems knows besides the point that it scores."""

    STAGES_DONE = 0
    ELEMENTS_DONE = 1  # of this stage, over all variables
    MOVES = 2  # m / (m + 1), when m of those have jumped
    GAIN_HERE = 3  # where the element stands
    FIRST_CUE_HERE = 4
    MEAN_FIRST_CUE = 5  # over the allowed points
    MEAN_SECOND_CUE = 6


CONTEXTS = len(Context)


class Sense(IntEnum):
    """What `reflexes` see of a variable before a step. All are free of scale, and about [-1, 1]."""

    LAST_GRADIENT = 0  # the cosine between this gradient and the last
    LAST_MOVE = 1  # the cosine between the descent and the last move
    SUCCESS = 2  # the last step's actual over its predicted fall, less USUAL_SUCCESS
    SHARE = 3  # of the whole gradient
    GROWTH = 4  # of the gradient's size
    LEVEL = 5  # the logarithm of a running factor on the step size
    STEPS_DONE = 6  # of this stage
    STAGES_DONE = 7
    PLACED = 8  # 1 if this stage began with a placement


class Reaction(IntEnum):
    """What they add to a coefficient, or to its logarithm."""

    STEP = 0
    MOMENTUM = 1
    LOOKBACK = 2
    EQUALISATION = 3
    RHO = 4
    LEVEL = 5


SENSES, REACTIONS, REFLEX_UNITS = len(Sense), len(Reaction), 8
REFLEX_INPUTS = SENSES + 1  # the senses, and 1
REACTION_INPUTS = REFLEX_INPUTS + REFLEX_UNITS
LEVEL_RATE, LEVEL_RANGE, LEVEL_SENSE = 0.4, (-12.0, 3.0), 0.3
USUAL_SUCCESS = 0.5  # the actual over the predicted fall, for the best step on a parabola
REFLEX_GAIN, RHO_GAIN = 0.5, 2.0  # on the hidden units, and on the reaction of rho
MOMENTUM_RANGE, MOMENT_MEMORY = (-0.3, 0.98), 0.7
_HAND_SET_REFLEXES = {
    (Reaction.LEVEL, Sense.LAST_GRADIENT): 0.4,
    (Reaction.LEVEL, Sense.SUCCESS): 0.3,
    (Reaction.MOMENTUM, Sense.LAST_MOVE): 0.4,
}
# One row for each variable: the share of its level that outlasts a stage, then the network.
REFLEX_WEIGHTS = (
    {"persistence": Coefficient(0.0, 1.0, 0.3, 0.3)}
    | {f"inward {k}": _inward(k) for k in range(REFLEX_UNITS * REFLEX_INPUTS)}
    | {
        f"{reaction.name.lower()} from {k}": _outward(_HAND_SET_REFLEXES.get((reaction, k), 0.0))  # type: ignore[arg-type]
        for reaction in Reaction
        for k in range(REACTION_INPUTS)
    }
)
PERSISTENCE, FIRST_INWARD, FIRST_OUTWARD = 0, 1, 1 + REFLEX_UNITS * REFLEX_INPUTS
# The hand-set values of the general network.
GENERAL_COEFFICIENTS = _set_to(
    COEFFICIENTS,
    {
        "step": (0.12, 0.08),
        "taper": (1.0, 0.96),
        "momentum": (0.6, 0.6),
        "rho": (0.05, 0.3),
        "blend": (0.2, 0.2),
    },
)
# Its first unit adds both cues, which are a point's features 1 and 2, to the point's value.
_FIRST_UNIT = dict.fromkeys(range(UNIT_WEIGHTS), 0.0) | {1: 1.25, 2: 1.1, OUTWARD: 0.8}
GENERAL_PLACEMENT = _set_to(
    PLACEMENT, {f"unit 0 weight {k}": (x, x) for k, x in _FIRST_UNIT.items()}
) | {
    f"unit {unit} from {each.name.lower()}": Coefficient(-3.0, 3.0, 0.0, 0.0)
    for unit in range(POLICY_UNITS)
    for each in Context
}

POPULATION = 8  # lanes of one channel, among which the best replace the others
DRAWS = 3  # uniform numbers for each element in each stage
LEAST_CHANCE = 1e-9  # floors the chance of a kick, which is divided by
CANDIDATE_STRIDE = 379  # try k at a channel begins its jumps this many k candidates later
LATTICE_STRIDE = 5  # and in stage s it chooses from lattice s + k LATTICE_STRIDE
MOSTLY = 0.5  # a lane counts as without a gradient if more than this share of its steps had none
