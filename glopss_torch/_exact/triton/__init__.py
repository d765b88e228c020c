"""Newton's method as one GPU kernel, in Triton. It has been run only in Triton's interpreter."""
