"""What every solver shares: the protocol, its state, results, bounds and vectors."""
