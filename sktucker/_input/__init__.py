"""What users pass is checked and converted here, once, so that lower layers need not."""
