"""What is wrong with a table, and which graphs go with a group, a score or a time."""
