"""What a solver knows of the channels, and which of them share a layout."""
