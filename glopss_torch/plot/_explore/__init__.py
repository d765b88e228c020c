"""A page on which to explore a graph: `scenes` say what it shows, and `widgets` how."""
