"""Follows sources from window to window. `step.py` is the way in."""
