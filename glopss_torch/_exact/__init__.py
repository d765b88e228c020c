"""The exact optimum by Newton's method: tensors in, tensors out, on input that is checked."""
