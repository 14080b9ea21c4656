"""What is assumed of sources, stations and the sky, and the objective that follows from it."""
