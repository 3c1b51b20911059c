"""A model's ledger in MLflow: append-only, with every step taken exactly once."""
