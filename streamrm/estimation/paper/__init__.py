"""The paper's Algorithm 1, as published: `estimate_snapshot(method="paper")`."""
