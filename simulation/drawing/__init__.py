"""The random inputs of a run, drawn before any engine sees them."""
