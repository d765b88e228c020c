"""Statistics over tables and estimators: what is wrong with a table, and which graphs differ."""
