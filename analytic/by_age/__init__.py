"""Solvers on the age of the customer who started last."""
