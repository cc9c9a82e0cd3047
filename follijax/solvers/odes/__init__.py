"""One set of rules for steps, events and failure, for one model or for a block of them."""
