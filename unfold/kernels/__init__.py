"""What the compiled backend is built on: arithmetic on lanes, threads, and a cache on disk."""
