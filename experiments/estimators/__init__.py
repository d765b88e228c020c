"""How well the estimators that are not in the paper do."""
