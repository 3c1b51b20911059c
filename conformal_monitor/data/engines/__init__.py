"""DuckDB, SQL databases and Spark, each running the same statements."""
