"""The public calls: each checks its arguments, hands the work to an estimator, and gives back a table."""
