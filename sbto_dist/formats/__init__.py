"""Other programs' files, read whole into plain data. Each format has a table of all its fields: see `fields`."""
