"""Reading and writing files.

Three subpackages do the work, and each imports only from those listed before it:

- `containers` turns the bytes of a file into named arrays.
- `layouts` turns named arrays into a `Problem`.
- `own_formats` writes and reads our own problem and solution files.

`loading` and `precoders` open a user's file, and pass it to `layouts` or to `own_formats`.
"""
