"""Tensor back ends: sparse, dense and Dask, behind the protocol in `base`."""
