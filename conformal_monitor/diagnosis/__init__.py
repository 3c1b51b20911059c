"""Which features moved."""
