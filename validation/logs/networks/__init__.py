"""The log of a whole network: each station as a log of its own, and the routes and blocking between them."""
