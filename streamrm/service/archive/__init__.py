"""The archive: the past of each feed in SQLite or PostgreSQL, written from Redis and read with it."""
