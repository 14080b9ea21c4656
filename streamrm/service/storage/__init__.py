"""The archive: `archiver` copies what Redis has committed into a database, and `history` reads both."""
