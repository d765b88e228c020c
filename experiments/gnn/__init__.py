"""Graph neural networks on learned graphs: examples to copy."""
