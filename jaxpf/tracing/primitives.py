"""The names by which we recognise things in a traced program."""

# The jitted functions whose results are counts: those of `jaxpf.random`, and of `jax.random`.
COUNT_SAMPLERS = ("_draw_binomial", "_draw_poisson", "_share", "_binomial", "_poisson")
