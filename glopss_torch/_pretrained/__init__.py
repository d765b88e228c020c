"""The networks inside the trained estimators, and their inputs: tensors in, tensors out.

Shipped weights were trained on what these modules compute, and `tests/test_stored.py` pins that.
"""
