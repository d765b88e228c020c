"""`LatentLaplacian`, and the search for its edges and hidden nodes."""
