"""Running one particle's program so that, under ``vmap``, every loop runs along the particles."""
