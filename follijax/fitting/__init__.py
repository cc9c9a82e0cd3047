"""From a cow's observations to parameters, and to what the data do and do not determine."""
