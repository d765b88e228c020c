"""Maximum likelihood with hidden nodes."""
