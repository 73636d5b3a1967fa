"""Networks: by product form or by their chain, and a station by its own solver where that is exact."""
