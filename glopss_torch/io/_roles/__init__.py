"""Which columns are nodes, which values are gaps, and what looks odd."""
