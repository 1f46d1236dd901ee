"""The estimator with a learned prior, from a panel to a fit and its predictions. Internal."""
