"""What every estimator has in common: its base class, its storing, and `Bootstrap`."""
