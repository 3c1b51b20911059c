"""Everything MLflow: the flavor, the registry, the ledger and the evaluator."""
