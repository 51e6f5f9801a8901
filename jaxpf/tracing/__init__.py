"""Everything that reads or rewrites a traced program, or depends on how JAX builds one."""
