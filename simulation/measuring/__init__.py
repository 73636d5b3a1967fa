"""From the records of a run to sums, in bounded memory."""
