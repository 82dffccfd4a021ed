"""The solvers run on any back end, and without scikit-learn. Read `hoqri` first."""
