"""From replications to confidence intervals."""
