"""The algorithms, on any back end and without scikit-learn. Read `hoqri` first."""
