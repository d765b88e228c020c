"""Newton's method in tensor operations, for any device."""
