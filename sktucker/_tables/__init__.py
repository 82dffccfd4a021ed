"""A data frame goes in, and integer codes come out."""
