"""`TableGLOPSS`: its inputs, its network and its estimator."""
