"""From files and other libraries' objects to trials."""
