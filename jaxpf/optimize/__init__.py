"""Maximising a log-likelihood that is noisy and expensive, with NumPy and SciPy alone.

A `Search` first approaches the maximum, by CMA-ES unless its caller chooses BFGS, Rprop or Fisher scoring.
It always finishes on a response surface, which gives the estimate, its covariance and the errors of both.
Nothing here knows how a value is computed: that is the `Objective`'s business.
"""
