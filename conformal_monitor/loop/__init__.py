"""Every decision of the loop, once. Its log, ledger and registry are handed in. See ``run``."""
