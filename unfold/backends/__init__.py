"""What runs the network: `pytorch`, which defines it, or its `compiled` twin."""
