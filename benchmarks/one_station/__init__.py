"""Naming passes from one station or a few: simulated cases, and measured recordings."""
