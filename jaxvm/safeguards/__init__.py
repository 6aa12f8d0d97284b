"""Checks of a method that has paused, and a wrapper that runs them around any method."""
