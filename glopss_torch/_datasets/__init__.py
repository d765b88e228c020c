"""Many named tables, and the one runner over them."""
