"""The entrance: what users pass is checked and converted here, once."""
