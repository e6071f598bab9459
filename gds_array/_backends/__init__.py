"""One class for each array library, found through `registry`."""
