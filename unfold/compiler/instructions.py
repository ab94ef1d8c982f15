"""The instruction set, which `code` writes and `kernels.machine` runs."""

# On real numbers. Truth values are 0 and 1.
ADD, SUB, MUL, DIV, MIN, MAX, LESS, EQUAL, ATAN2 = range(9)
SELECT, MULTIPLY_ADD, MULTIPLY_SUB = range(9, 12)
NEG, ABS, SQRT, LOG, LOG1P, SIN, COS, EXP, EXPM1, ERF, FLOOR = range(12, 23)
CONSTANT = 23
# On complex matrices, listed row by row with each real part before its imaginary part.
MATMUL, INVERSE, EIGH = range(24, 27)
END = 27
HOLD = 28  # stops the gradient, and leaves no instruction

# A program begins with these counts. Its constants follow as float64, and then its instructions.
SLOTS, CONSTANTS, GRADIENTS, STATES, HEADER = range(5)
# Its outputs begin with these scores. A gradient and the new resources may follow.
OBJECTIVE, METRIC, LARGEST, MERIT, SCORES = range(5)
# In place of constants, a hand-written twin has one of these. Then follow H's rows and columns,
# and the slot of `smoothing`.
CAPACITY_TWIN, LATENCY_TWIN = -1, -2
