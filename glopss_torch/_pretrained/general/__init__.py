"""The network of the general weights, for tables whose linked nodes move together."""
