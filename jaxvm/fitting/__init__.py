"""Fits with errors: `fit`, `curve_fit`, and what can be asked of their result."""
