"""The archive: `archiver` copies what Redis has committed into a database, for `reader` to read."""
