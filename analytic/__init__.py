"""Exact solutions: matrix equations below, one solver for each queue family above."""
