"""From bytes of text to a rectangle of cells with a header."""
