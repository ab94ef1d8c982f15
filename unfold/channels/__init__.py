"""The channel model, propagation and sampling."""
