"""Evidence reports: `case` gathers one from the archive, `document` writes it, and `verify` replays it."""
