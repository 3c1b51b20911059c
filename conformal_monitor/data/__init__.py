"""Files, databases and frames in; windows, counts and bounded samples out."""
