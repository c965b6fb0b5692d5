"""Checks of a comparison that every kind of weight gets: its model, and its counterparts."""
