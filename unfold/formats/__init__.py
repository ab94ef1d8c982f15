"""Readers, writers and adapters, and the plausibility checks that they share."""
