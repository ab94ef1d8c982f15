"""Regions, feasibility, start layouts and the exact projection."""
