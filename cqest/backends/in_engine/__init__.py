"""Counts and samples that stay inside a SQL engine, which spills to disk. docs/in-engine.md has the method.

Nothing here knows which engine it is: `interface` says what one has to provide.
"""
