"""This back end holds a sparse tensor in memory. Read `tensor` first."""
