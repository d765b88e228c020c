"""Modules that turn signals into a graph, one to a file."""
