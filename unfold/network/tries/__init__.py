"""Layers that change what no gradient step can: decisions, and variables with slots.

A *try* is a lane's values with something changed. These layers are written once, in PyTorch. They
make the tries and choose among them, and a backend's engine values them and refines them by steps.

- `bench` is their way to that engine.
- `deciding` is the layer for decisions. It takes tries from `proposals`, and sifts them by `sieve`.
- `routing` is the layer for slots. It takes tracks from `detours`, and values them by `slot_terms`.
"""
