"""What runs the network: PyTorch, which defines it, or compiled kernels."""
