"""Limited-memory BFGS."""
