"""The mathematics, in the Array API alone. Nothing here names a library."""
