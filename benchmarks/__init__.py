"""jaxvm beside its peers. Run each table as `python -m benchmarks.NAME` from the checkout."""
