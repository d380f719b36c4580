"""What users store. Keys are spelt out here, so that no name in the code is part of a format."""
