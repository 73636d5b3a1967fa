"""How a run is carried out: where each scenario goes, how far the run has come, and when its time is up."""
