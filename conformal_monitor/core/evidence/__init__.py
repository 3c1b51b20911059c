"""Sequential tests on counts. ``docs/detection.md`` gives the argument for their bounds."""
