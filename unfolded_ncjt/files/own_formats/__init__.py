"""Our own problem and solution files, which need no layout and carry a format version."""
