"""From the broker to the journals. `receiver` is the way; the rest is its connection, and checks of that."""
