"""What is different in the log of a scenario with a day: its ends, its arrivals by period, and its results by day."""
