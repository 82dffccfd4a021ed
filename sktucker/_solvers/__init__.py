"""HOQRI and HOOI in plain Python, on any back end and without scikit-learn."""
