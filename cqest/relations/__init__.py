"""Tables of integer codes: semi-joins, projections, the multiway join and the bottom-up sum."""
