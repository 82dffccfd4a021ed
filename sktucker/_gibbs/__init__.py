"""Bayesian Tucker models of the observed entries alone, by Gibbs sampling."""
