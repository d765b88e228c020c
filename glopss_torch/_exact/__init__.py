"""The numerical methods: tensors in, tensors out, on input that is already checked."""
