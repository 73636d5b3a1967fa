"""What a run may have missed altogether, and so cannot show in its own spread."""
