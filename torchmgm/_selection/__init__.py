"""Ways of choosing the penalty, or the edges themselves."""
