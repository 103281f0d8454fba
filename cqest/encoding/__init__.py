"""Arrow columns to integer codes, and back.

- Integers, dates, times, ENUMs and 64-bit DECIMALs that lie close together are their own codes.
- When they are widely scattered, and for floats, a hash table of their bits gives the codes.
- Text, BLOB, UUID and wider DECIMALs go through a hash table of fingerprints. Each row is then compared with
  its code's value, so a collision cannot change a result.
- The engine ranks collated text and all other types.

Hashed keys are also ranked, unless the count is an exact sum over an acyclic join. For a sample the rows are
sorted too, so that a seed gives the same rows whatever their order in the table.
"""
