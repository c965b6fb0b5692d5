"""Times to an event: survival curves, and the time gained up to the horizon."""
