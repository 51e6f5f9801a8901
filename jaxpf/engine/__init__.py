"""Weights, resampling and the one Feynman-Kac step that every algorithm runs on."""
