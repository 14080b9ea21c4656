"""The broker and the Redis server that stand in when the configuration names none."""
