"""Solvers on the work in the system, as a fluid queue."""
