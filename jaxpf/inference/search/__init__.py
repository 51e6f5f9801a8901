"""Finding the peak of a log-likelihood from its noisy values alone."""
