"""Ways of choosing the penalty. Each is handed something that solves, and knows nothing of how."""
