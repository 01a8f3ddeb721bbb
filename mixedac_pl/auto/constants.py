"""The default's constants, each with its reason. Code reads them from here as it runs, so a study can vary one."""

# The sample.

# The search holds several copies of its sample, so that may have only this many numbers.
SAMPLE_CELLS = 2**23
# Past this many steps, the sample, the kernels and the networks grow with the log's cube root, up to a limit.
GROWS_FROM, MOST_GROWTH = 100_000, 2.5
# The models of single decisions cost little, and learn from this many times the sample of a search.
DECISION_SAMPLES = 4
# Past this many steps nearly all of a log lies outside the sample, and its pass is worth short cuts.
LARGE_LOG = 200_000
# One step must not outweigh a whole log. The cap rises to the root of the steps, so its bias vanishes.
RATIO_CAP = 100.0
# With fewer episodes, a fit could follow the luck of their starts, and a mean over them is far from normal.
ENOUGH_EPISODES = 20
# So many states stand for those that the question is about. More would move no choice.
PROBES = 256
# The memory's spread as a share of the state's. It is a correction, and must not drown the state in distances.
MEMORY_SHARE = 0.2
# A share too small to act on: of episodes, of a mixture's weight, of the steps behind a value.
MINOR = 0.1

# The candidates.

# The ratios' effective sample size, as a share of the steps. Below the first their noise ruins state values. Above the
# second it averages out in a large log or a single decision, where the error of a model of the actions does not.
WEAK_OVERLAP, GOOD_OVERLAP = 0.05, 0.2
# Landmarks lie densely in the first number of columns, and closely enough to show a bend in the second. Among more than
# the third, a few thousand steps can neither learn a metric nor rule out a poor fit.
DENSE_COLUMNS, FEW_COLUMNS, MANY_COLUMNS = 3, 10, 512
# A network is half the time of a fit. It needs the first number of steps, and has its full size from the second.
NETWORK_STEPS, FULL_NETWORK_STEPS = 1000, 6000
# The steps that it takes to learn one coefficient.
STEPS_EACH = 10
# A model costs little more for more steps, so it learns from this many.
MODEL_STEPS = 50_000
# The target is rolled out from every state that is asked about, so there may be only this many.
ROLLED_STATES = 10_000
# A model holds its states within the log's range. It cannot value a target if letting them go closes this share of its
# gap to the values that it refines, since a network bends less beyond its data than a process may.
HELD_BACK = 1 / 3
# No fit of values can beat a model that leaves less than this share of the variance of every change and of the reward.
EXACT_MODEL = 0.005

# The stack and the correction.

# Sums are kept apart in this many blocks of episodes, for the rule to reweight.
BLOCKS = 20
# So many fits of a family are evaluated on the whole log, and so many lend their features to the correction.
FITS = 3
# A model takes this many times the share that it earns on single steps against the values that it refines. Their errors
# lean one way and add up along an episode, where much of its own is the luck of a few draws. For the same
# reason its misfit counts for this many times less.
MODEL_LEAD = 2.0
# The correction's ridge, in steps. It is the first where residuals are all misfit, and rises with their noise. A
# lighter one lets a few steps carry the mean. A heavier one would hide the error of states that are seldom logged.
LEAST_RIDGE, MOST_RIDGE = 1 / 3, 16.0
# A ridge so many times lighter shows the bias of that one. Its mean is the noisier, so chance must seldom let it win.
LIGHTER, BIAS_LEVEL = 64, 0.999

# The error and the checks.
# A report draws this many steps.
DRAWN = 4096

# The checks look at up to this many steps.
CHECKED_STEPS = 100_000
# A check fails by chance on 1 log in 100.
CHECK_LEVEL = 0.99
# Rewards with a kurtosis above this, twice a normal's, may have tails that the log has missed.
HEAVY_TAILS = 6.0
# Rewards with so few values are events. Any step might have had another of them.
FEW_LEVELS = 3
# Standard normal scores for what a state leaves out. Chance passes the first once in 10,000. The second confirms it.
EVIDENCE, CONFIRMED = 3.7, 2.0
# This share of an outcome's variance is taken to be noise, or the least misfit of exact dynamics would be evidence.
NOISE_FLOOR = 0.02
# Each column leaves room for about this much misfit, even in a flexible model.
MISFIT_EACH = 5e-4
# The shares of an outcome's variance that the past must explain for a warning, and for the fit to change its ways.
HIDDEN, MUCH_HIDDEN = 0.002, 0.02
# A value counts as extrapolated once negative weights make up this share of it.
EXTRAPOLATED = 0.2
# A mean rests on too few steps below this many, if the ratios alone would leave far more.
FEW_STEPS = 100
# A query is far if its distance from the log is this multiple of the largest among logged states.
FAR = 1.25
# No recorded reward stands for more steps than 1 over this.
LEAST_CHANCE = 0.05
