"""The population search around the unfolded network."""
