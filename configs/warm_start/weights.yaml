name: weights
