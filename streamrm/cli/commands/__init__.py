"""One module a command. Each has `register(app)`, and is imported only when it is asked for."""
