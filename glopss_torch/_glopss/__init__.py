"""The paper's problem: as an estimator of signals, and as a function of distances."""
