"""Runs deploy/ without a container engine."""
