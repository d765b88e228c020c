"""From a table to distances and neighbours."""
