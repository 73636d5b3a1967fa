"""What becomes of the customers: the SimPy specification, and the compiled engines that are checked against it."""
