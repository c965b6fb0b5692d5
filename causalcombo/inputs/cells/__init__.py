"""Tables of cells: reading them, fitting their means, and making them from rows."""
