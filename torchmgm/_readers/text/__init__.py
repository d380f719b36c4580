"""Tables and UCI trials."""
