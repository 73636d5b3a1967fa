"""Solvers on the number of customers, as a quasi-birth-death process."""
