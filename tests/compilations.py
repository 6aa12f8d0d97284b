"""Counting what XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """Yield a list that gains an entry for each compilation."""
    found = []

    def note(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
