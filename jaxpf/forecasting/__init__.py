"""Projecting a filtered state forward, and scoring such projections."""
