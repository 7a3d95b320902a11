"""Finding the offset of each flight line or ship track, from the places where they cross."""
