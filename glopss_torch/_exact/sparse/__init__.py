"""The exact optimum of a large graph, from a short list of candidate pairs."""
