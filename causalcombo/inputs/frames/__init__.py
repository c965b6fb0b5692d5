"""From a frame and its per-row arguments to checked arrays on the rows that are used."""
