"""The numbers that steer a fit, each with its reason. None is part of a saved model's meaning.

Three kinds stand beside their formulas instead: those that a saved model's predictions depend on, guards
against rounding, and the first guess and step sizes of `auto`, which learning forgets.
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
SCALE_RUNS, SCALE_STEPS = (
    20,
    15,
)  # at least so many on at most so many even steps; finer is all but continuous

# Readings and subjects that do not fit.
WILD_SHARE = 0.05  # at most, at either end of a signal's values; more are a state of their own
WILD_GAP = 2  # times the range of all the rest, which a lognormal tail seldom skips
REACH = 5.0  # sds, beyond which a left-out error loses weight; a normal one does once in two million
IGNORED = 10  # extra variance, over its signal's, with which a reading has no say and is named
UNRULY = 4  # times the ninth decile of how far subjects stray; for normal levels that is over six sds
LEAST_STRAYING = 0.05  # in z-scores: four times so little harms no prediction
STRETCHES = 16  # of a record, in which a series is set against the others: enough to see a change midway
FEWEST_PEERS, PEERS = 6, 64  # that can show what is usual, and that a folded-in subject is set against

# How time is taken.
WINDOW_KNOTS = 4  # at least, in a window of the target, so that its curve has a shape inside
SEGMENT_WINDOWS = 12  # at least, in a segment that is learned from, to show how they follow one another
MAX_LANES = 128  # of windows that are open at once; cost is cubic in them
GAP_PERIODS = 1000  # sampling periods, at which splines cut a gap short rather than fill it with knots
GAP_RECORDS = 10  # lengths of a long record, at which visits do: it is a mistake, and curves have faded
VISIT_LIMIT = 2048  # readings of a subject; beyond it their covariance takes seconds to factor
FINEST_SPLINES = 2**16  # in all; beyond it, knots may be as far apart as an eighth of the target's period
FINE_SPLINES = 2**14  # in all; beyond it, knots lie twice as far apart if a regression can give the detail
REGRESSED_READINGS = 2000  # of the target, which that takes: about thirty for each predictor
HORIZON = 512  # knots past a record's ends, by which any curve that can be learned has faded

# What it starts with. Each is ample, since the prior removes what is idle.
LEAST_RANK, MAX_RANK = 6, 24  # three slow factors and three fast; cost is cubic in the rank
STRONG = 1.2  # a direction with no more than one signal's variance, give or take, is no factor
FEW_SIGNALS = 8  # up to so many, an own curve for each costs less than twice the factors alone
OWN_CORRELATION = 0.1  # of successive residuals; a weaker own curve saves under 1% of the error
GROUP = 40  # signals whose own curves a long record solves together, since cost is cubic in them
HARMONICS = 6  # of the daily cycle; features of two hours and less are left to the curves
WEEKS = 2  # that a usual record must last for a weekly cycle, or a slow curve explains as much
OWN_HARMONICS = 3  # of the target's, in which subjects may differ; a week shows no more
BENDS = 6  # of the population's curve; finer detail is left to the common curves
MAX_LINKS = 12  # the rank of what signals share in subjects' levels; a few thousand subjects show no more
MANY_SIGNALS = 16  # beyond it subjects have no slopes, which would double the coefficients to solve for
PREDICTOR_SIGNALS = 5  # that the target is regressed on; each brings some twenty coefficients
PREDICTOR_LAGS = -3, -2, -1, 1, 2, 3  # in sampling periods: a delay of a quarter of an hour, for a wearable
PREDICTOR_REACH = -36, -9, 9, 36  # of local averages, likewise: up to three hours
CENTRING_SAMPLE = 32  # subjects, and readings of each, that place the predictors' means well within an sd
HARDLY_ALONE = 0.1  # a signal that is read without the target so much less often than with it is no predictor
LEAST_STEADYING = 3  # steps that the usual activity counts as, so that a short series keeps near it

# The prior, in z-scores. Under a Cauchy prior this narrow, an idle part falls to zero.
SIZE_SCALE = 0.03  # of loadings, sds and lines: one of 0.3 costs under five nats
BEND_SCALE = 0.005  # narrower, since a signal has many bends and few are real
REGRESSION_SCALE = 0.05  # wider, since its gain is spread over many small coefficients
POWER_SCALE = 0.1  # about no transform: a logarithm must gain five nats
DYNAMICS_VARIANCE = 50  # of a normal prior on logarithms, which only keeps them finite
FITTED_LOADINGS = 3  # the readings that loadings use up, which the prior gives back to a signal's noise
LEAST_NOISE = 1e-3  # a sum of squares that is added to the errors', for a signal with none

# What it learns from, which bounds the cost whatever the size of the data.
SAMPLE_READINGS, SAMPLE_SPLINES = 2**20, 2**18  # in all: more than a run's steps can visit
SEGMENT_SPLINES = 64, 256  # at least and at most; in a shorter one, a level stands in for slow curves
SEGMENT_READINGS = 2**13  # beyond which the readings cost more than the knots
STEP_SPLINES, STEP_READINGS = 512, 2048  # on splines or at visits: enough, once steps are averaged
VISIT_READINGS = 256  # of a segment of visits: cost is cubic in them, so many thin ones teach more
ALL_VISIT_READINGS = 2**16  # but all subjects together may always keep so many
WHOLE_SPLINES = 4096  # long enough to stand for a subject
SCORED_BATCHES = 6  # by which a round is judged: a fifth of its cost
CALIBRATION_BATCHES = 32  # some thousands of errors for each common signal

# How it learns.
ADAM_DECAYS = 0.8, 0.95  # short memories, for runs of a hundred steps
FIRST_RATE = 0.1  # a parameter can cross its range in a round or two
RESUMING_RATE = 0.025  # low enough to leave a fitted model where it is
ROUND_READINGS = 512  # of the scarcest signal, which a round must meet to learn anything of it
ROUND_STEPS = 24, 128  # with fewer, a smooth table stops short of its peak; ICU stays gain no more from more
ROUNDS = 4  # that get new batches, if there are so many; later ones meet them again
PROGRESS = 5e-3  # nats a reading, or 1% of the error variance; a round that gains less halves the rate
ROUGH_PROGRESS = 0.03  # by which the curves are good enough to solve the other parts from
NO_TRANSFORM = 0.98  # a power above it is 1, which the noise of the steps never quite lets it be
SWEEPS = 4  # of expectation propagation over a subject, at most; each closes most of the distance left
SWEEP_STRIDE = 0.8  # the share of the way that one goes, since neighbours move at the same time
IDLE = 0.002  # a curve's variance over the noise's, below which it changes no prediction

# The parts that have closed forms.
REGRESSION_ROUNDS = 6  # of MacKay's updates; later ones only shrink idle variances further
REGRESSION_GAIN = 0.005  # nats a reading, or 1% of the error variance; it triples the cost of a prediction
COMMON_SHARE = 0.3  # of a factor's variance; below it, a common curve costs more error than it saves
COMMON_SUBJECTS = 4  # with fewer, a subject's own curve is much of the mean
BURST_KURTOSIS = 9  # of a factor's steps: three times the normal distribution's
BURST_ROUNDS = 4  # of MacKay's update; each costs a pass over the subjects
BURST_REACH = 2.0  # the sd, in knots, of the neighbourhood that shares a volatility: one knot is too noisy
BURST_STEADYING = 0.3  # the weight of the usual volatility, so that an unread stretch is not taken for calm

# What calibration hides: enough to judge by, and little enough to leave the rest as it is.
HIDDEN_TARGET, HIDDEN_BESIDE = 0.3, 0.03  # shares of the target and of the other signals, in blocks
HIDDEN_ANY = 0.1  # without a target: of each signal in blocks, and again of the times
BLOCK_PERIODS = 24  # in a block: two hours of a wearable, which outlasts its fast curves
MISSED_VISITS = 24  # at most, in a gap; a longer one is a break in the record, which nobody asks about
TURNS = 3  # in which the readings that go missing with another are hidden
WIDTH_EVIDENCE = 3  # standard errors by which series must differ beyond chance, to have their own widths
FITTED_PARAMETERS = 5  # about what a scarce signal keeps, which flatter its left-out errors

# Predictions over windows.
WINDOW_DRAWS = 200  # that give an interval, whose width is then right to within about 6%
AGREEING_ROUNDS = 20  # in which overlapping windows share out what they miss
DRAWN_VALUES = 2**24  # at a time, or 128 MB an array

# What draws take to be unknown of the shared parameters.
EFFECT_SD = 0.1  # of an effect or a variance that the fit took for idle: a small effect, in z-scores
AWAKE_SD = 0.05  # of the noise's, to which an idle sd is lifted, since at zero it has no slope
PARAMETER_BLOCK = 1000  # whose errors are drawn jointly; a larger block would need more simulations
CURVE_DRAWS = 20  # whose spread widens an interval for a curve; it is a small part of the width
SLOPES = (4, 40)  # simulated for each parameter: the fewest that give a sound matrix, and the most that help

# Bounds on cost. Seconds are those of `Shape.seconds`, not of a clock, so results are alike on any machine.
BORDER_FLOATS = 2**24  # of the longest record, or 128 MB an array; beyond it, subjects share the regression
REGRESSION_SECONDS = 6.0  # these four let each part see enough subjects, and take no longer than learning
INFORMATION_SECONDS = 3.0
COMMON_SECONDS = 1.5
BURST_SECONDS = 0.2
COMPILE_SECONDS = 3.0  # a further shape must save about what it takes to compile
PADDING_SECONDS = 0.15  # may go on padding, unnoticed, so that a growing record keeps its shape
BATCH_SECONDS = 0.03  # enough work to hide the cost of a call
BATCH_QUERIES = 2**13  # likewise, for predictions on splines
