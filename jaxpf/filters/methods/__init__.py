"""One module for each kind of filter, as the Feynman-Kac model that it runs."""
