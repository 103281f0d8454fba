"""The public functions: short drivers that wire the layers."""
