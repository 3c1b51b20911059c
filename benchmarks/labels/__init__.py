"""Labels that come late, for a few cases only, or not yet."""
