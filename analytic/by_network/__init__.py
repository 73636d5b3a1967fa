"""Networks: by product form where there is one, else by their chain, and each station by its own solver if it can be."""
