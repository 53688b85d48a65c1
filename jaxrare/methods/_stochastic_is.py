StochasticIS=None
