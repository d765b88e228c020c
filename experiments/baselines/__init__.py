"""The methods that we compare with, in NumPy or through their own packages."""
