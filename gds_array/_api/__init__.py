"""The public functions by topic: signature, docstring, checks, and a call downward."""
