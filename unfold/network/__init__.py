"""The unfolded network in PyTorch, which defines what it computes.

A run is a `plan` of stages. A stage is a `placement` layer, in which antennas jump, and then
penalty layers of gradient `steps`, each ending with the exact projection. Learned `schedule`s give
every layer its coefficients, and an `architecture` says which of these parts a network has. The
model is reached through an `evaluator`.
"""
