"""Is a cell described rightly? Some blocks are solved under other descriptions, on request or after many odd ones."""
