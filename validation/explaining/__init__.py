"""What a report says beyond the verdicts: the model in words, likely causes, and exact curves across a sweep."""
