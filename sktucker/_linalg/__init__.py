"""Linear and multilinear algebra on plain arrays."""
