"""Tables in files: one reader, the encoding of cells as features, and models fitted to them."""
