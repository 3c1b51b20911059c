"""Where rows live, each presented as a relation with our own column names."""
