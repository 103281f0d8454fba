"""Turns SQL into a `cqest.model.query.Query`. It knows the engine only through a `catalog.Catalog`.

`translation` drives the stages: `syntax`, then `binding`, which flattens a query from the inside out into
`blocks` by the `rules`, then `lowering`. Whatever cannot keep the meaning raises `Fallback`, and the nearest
enclosing part that can stand alone becomes an atom, which the engine runs in full.
"""
