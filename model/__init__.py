"""What a queue is: distributions, arrivals, patience, metrics and the files that describe them."""
