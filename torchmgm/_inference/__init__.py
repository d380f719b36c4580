"""Which pairs are edges, by testing each: functions of a Gram matrix and the observations that it is worth."""
