"""Everything that reads or rewrites a traced program, or extends JAX with primitives and a kind of key."""
