"""The procedure of Arenas, Croquevielle, Jayaram and Riveros, as they give it: `method="partition"`."""
