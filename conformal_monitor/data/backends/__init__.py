"""Where rows live: files and frames on DuckDB, SQL databases, and Spark."""
