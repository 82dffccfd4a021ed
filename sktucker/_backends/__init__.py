"""Back ends hold a tensor and multiply it by factors. `protocol` says what they must do."""
