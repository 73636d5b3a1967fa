"""From users' files to model objects: scenarios, matrices, claims and logs."""
