"""Many solves of one problem, from different starts."""
