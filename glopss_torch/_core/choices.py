"""The values of some options. The command's help needs them, and must not wait for torch."""

SOLVERS = ("auto", "compiled", "newton", "sparse", "triton", "admm", "grass")
METRICS = ("euclidean", "cosine", "precomputed")
GRAPH_FORMATS = ("csv", "tsv", "graphml", "npz", "pt")
