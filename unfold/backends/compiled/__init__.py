"""The unfolded network and its search, fused into one kernel."""
