"""The one rule for the number of particles that a given precision takes."""

# A quasi-random filter's variance falls as a power of the particles between 1 and 2. With this one,
# repeated measurements close in on the right number whichever it is.
_QUASI_RANDOM_POWER = 1.5


def growth_for(variance_ratio: float, is_quasi_random: bool) -> float:
    """The factor in particles that divides the log-likelihood's variance by this ratio."""
    return variance_ratio ** (1 / _QUASI_RANDOM_POWER if is_quasi_random else 1)
