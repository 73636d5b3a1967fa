"""From a log to a whole queue."""
