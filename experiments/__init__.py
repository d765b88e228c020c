"""Studies, benchmarks and examples. Run `python -m experiments --help`."""
