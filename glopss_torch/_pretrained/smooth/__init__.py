"""The network for the paper's smooth signals."""
