"""Khan and Moura's distributed filter, whose information matrices are banded."""
