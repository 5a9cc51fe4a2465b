"""Any smooth relaxation, solved only as far as the cutoff requires."""
