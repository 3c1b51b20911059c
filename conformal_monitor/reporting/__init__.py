"""Pages, charts and feature diagnosis."""
