"""Sequential tests on counts. ``docs/concepts/detection.md`` argues for their bounds."""
