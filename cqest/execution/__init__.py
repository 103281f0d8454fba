"""Runs plans: turns them into the exact counts, walks and sketches that the race asks for."""
