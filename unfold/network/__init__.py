"""The unfolded network: placement, layers, schedule and checkpoints."""
