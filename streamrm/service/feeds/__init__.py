"""From a journal to updates. `role` starts an `estimator` for each feed; the rest works beside that."""
