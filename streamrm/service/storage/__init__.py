"""What is kept: each feed's `journal` and `store` in Redis, and the `archive`. `history` reads them all."""
