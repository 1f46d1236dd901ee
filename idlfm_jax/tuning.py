"""The numbers that steer how a table is taken, each with its reason. None is part of a saved model's meaning.

Those of `auto` stand beside the code that uses them.
"""

# What processes pool, and so what every choice is made from.
POOLED_READINGS = 2**22  # a little more than either estimator learns from
POOLED_SUBJECTS = 8  # at least, for each signal, so that a rare one is not missed

# The validation search of `als` and `agd`.
HELD_OUT = 0.2  # enough to rank candidates, and leaves the best penalty much as it is
SEARCH_RANK = 6  # twice the rank of the paper's simulations
SEARCH_SEGMENT = 1024  # splines; segments of one length pad well
SEARCH_SPLINES = 2**15  # in all, which bounds the cost of a candidate
GLOBAL_FUNCTIONS = 128  # the most that are tried of a global basis, whose cost is cubic in them

# The evidence that it takes to infer a signal's possible values. A run is a stretch of equal readings.
SIGN_READINGS = 10  # none negative, for a floor at zero; or all 0 or 1, for a yes or no
PILE_RUNS = 5  # at the lowest or highest value, since one stuck stretch is no bound
PILE_MISSING = 10  # readings that the next value beyond would have, if the last two values' ratio held
PILE_SHARE, PILE_HEIGHT = 0.01, 4  # of all readings, or times the next values' counts; less may be chance
SCALE_RUNS = 20  # at least, for a short scale
SCALE_STEPS = 15  # at most, and even; a finer scale is all but continuous

# Values that stand apart.
WILD_SHARE = 0.05  # at most, at either end of a signal's values; more are a state of their own
WILD_GAP = 2  # times the range of all the rest, which a lognormal tail seldom skips
PULSE_HEIGHT, PULSE_READINGS = 3, 31  # z-scores from the median of so many readings; noise seldom gets there

# How time is taken.
WINDOW_KNOTS = 4  # at least, in a window of the target, so that its curve has a shape inside
TWEEDIE = 1.5  # a total's variance grows with this power of its mean, as for bursts that come at random
AGREEING_ROUNDS = 20  # in which overlapping windows share out what they miss
GAP_PERIODS = 1000  # sampling periods, at which splines cut a gap short rather than fill it with knots
HARMONICS = 6  # of the daily cycle; features of two hours and less are left to the curves
WEEKS = 2  # that a usual record must last for a weekly cycle, or a slow curve explains as much
BLOCK_PERIODS = 24  # in a block of hidden readings: two hours of a wearable, which outlasts its fast curves
