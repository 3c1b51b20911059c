"""The statistics: arrays and counts in, frozen results out, no I/O."""
