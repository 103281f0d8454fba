"""Arrow columns to integer codes, and back."""
