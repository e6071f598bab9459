"""Compiled twins of the portable code.

A module here has an algorithm's emitter, in the language of `code`, and the function that lays out its
arrays and launches it. `cpu` and `cuda` compile and launch. Nothing here chooses a route.
"""
