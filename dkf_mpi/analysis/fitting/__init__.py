"""Maximum likelihood over numeric keys of a case."""
