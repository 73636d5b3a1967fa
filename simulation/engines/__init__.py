"""What becomes of the customers: the SimPy model, and the compiled engines that are checked against it."""
