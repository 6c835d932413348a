"""From the bytes of a file to named arrays, without regard to what the arrays mean.

`detection.open_container` recognises the format, and calls the module that reads it. The result is
a `Container`, which maps names to `Variable` objects, and `lookup` searches those names.
"""
