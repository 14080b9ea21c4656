"""The element sets: `sources` keeps them current from files and `downloads`; `provider` gives the sky."""
