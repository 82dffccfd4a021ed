"""Do linear and multilinear algebra on plain arrays."""
