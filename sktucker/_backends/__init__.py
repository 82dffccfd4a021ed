"""The protocol that solvers work with, and its back ends for tensors in memory."""
