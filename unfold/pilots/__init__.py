"""From noisy pilots at a few layouts to the paths of a channel: plan, measure and estimate."""
