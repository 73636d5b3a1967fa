"""The process behind a sequence of gaps, judged by the queue that it would cause."""
